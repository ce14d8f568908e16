"""How a kernel stops a plan, and says why."""

from dataclasses import dataclass
from enum import IntEnum

from mdl.compiler.embedded import I32, Array, Operand, thread, when
from mdl.compiler.templates.common import PADDED_ROW

status = Array("status", I32, None, PADDED_ROW)


class Reason(IntEnum):
    LIST_FULL = 1
    BOX_TOO_SMALL = 2
    ATOM_ESCAPED = 3  # with the atom
    FORCE_NOT_FINITE = 4  # with the atom
    CONSTRAINT_FAILED = 5  # with the two atoms
    STOPPED = 6  # by the integrator, which is no failure


@dataclass
class Halt(Exception):  # noqa: N818
    reason: Reason
    atoms: tuple[int, int]


def halt(reason: Reason, first: Operand = 0, second: Operand = 0) -> None:
    """The kernel runs to its end, and all threads stop at the next barrier."""
    with when(status[thread(), 0].equals(0)):
        for at, value in enumerate((int(reason), first, second)):
            status[thread(), at] = value
