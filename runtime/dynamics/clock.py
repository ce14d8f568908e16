"""The kernels that open and close a step."""

from mdl.compiler.embedded import F64, I64, Array, thread, when
from mdl.compiler.templates.common import scalar
from mdl.runtime.engine.status import Reason, halt
from mdl.runtime.pairlist.pairlist import SEARCH_DUE


def begin_step() -> None:
    with when(thread().equals(0)):
        Array("time", F64, 1, 1)[0, 0] = scalar("start_time") + scalar("step") * scalar("dt")
        since_search = scalar("step").to(I64) % scalar("search_every").to(I64)
        Array(SEARCH_DUE, F64, 1, 1)[0, 0] = since_search.equals(0).to(F64)


def end_step() -> None:
    with when(thread().equals(0)):
        Array("step", F64, 1, 1)[0, 0] += 1
        with when(scalar("stopped").differs(0)):
            halt(Reason.STOPPED)
