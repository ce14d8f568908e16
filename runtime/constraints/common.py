"""What the solvers' kernels share. Molecules are whole, so none of them needs the box."""

from mdl.compiler.embedded import F64, I32, Array, Value, Vector, loop, when
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.templates.common import positions
from mdl.runtime.engine.status import Reason, halt

cluster_atoms = Array("atoms", I32, None, None)


def old_position(atom: Value) -> Vector:
    reference = Array("reference", F64, 3, None)
    return Vector(reference[axis, atom] for axis in AXES)


def new_position(atom: Value) -> Vector:
    return Vector(positions[axis, atom] for axis in AXES)


def place(atom: Value, position: Vector) -> None:
    for axis in AXES:
        positions[axis, atom] = position[axis]


def report(failed: Value, first: Value, second: Value) -> None:
    with when(failed.any()):
        for lane in loop(0, failed.type.lanes):
            with when(failed.lane(lane)):
                halt(Reason.CONSTRAINT_FAILED, first.lane(lane), second.lane(lane))
