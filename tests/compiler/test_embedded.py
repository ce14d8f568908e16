import numpy as np
import pytest

from mdl.compiler.embedded import (
    F32,
    F64,
    I32,
    Array,
    Variable,
    constant,
    share,
    sweep,
    trace,
    when,
)
from mdl.compiler.errors import CompilerError
from mdl.compiler.ir.passes import operations
from mdl.compiler.kernels import recipe
from support.specs import run_kernel


def histogram():
    bins, counts = Array("bins", I32, None), Array("counts", F64, None)
    for lanes in sweep(0, bins.extent(0), 4):
        counts.add_at(bins[lanes], constant(1.0, F64), lanes.mask)


def test_lanes_that_add_to_one_element_all_count():
    bins, counts = np.random.default_rng(0).integers(3, size=23).astype(np.int32), np.zeros(3)
    run_kernel(recipe(histogram), bins=bins, counts=counts)
    assert counts.tolist() == np.bincount(bins).tolist()


def increment():
    values = Array("values", F64, None)
    for lanes in sweep(*share(values.extent(0), 4), 4):
        values[lanes] += 1


@pytest.mark.parametrize(("count", "threads"), [(0, 1), (3, 2), (21, 3), (64, 5)])
def test_threads_cover_each_element_once_and_nothing_beyond(count, threads):
    values = np.zeros(count + 8)
    run_kernel(recipe(increment), threads=threads, values=values[:count])
    assert values.tolist() == [1] * count + [0] * 8


def test_unused_values_are_dropped():
    def template():
        values = Array("values", F64, 2)
        values[0].sqrt()
        with when(values[1] > 0):
            values[0] = Variable(2.0, F64)

    opcodes = [op.opcode for op in operations(trace(template).body)]
    assert "sqrt" not in opcodes
    assert opcodes.count("load") == 1


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: constant(1, F32) + constant(1, F64),
        lambda: constant(1, F32(4)) + constant(1, F32(8)),
        lambda: constant(1, I32) * 0.5,
        lambda: bool(constant(1, I32) > 0),
        lambda: Array("matrix", F64, 3, 3)[0],
    ],
)
def test_a_faulty_template_is_our_error_and_not_the_users(mistake):
    with pytest.raises(CompilerError):
        trace(mistake)


def test_an_array_of_the_wrong_type_never_reaches_a_kernel():
    with pytest.raises(CompilerError, match="cannot be bound"):
        run_kernel(recipe(increment), values=np.zeros(4, np.float32))
