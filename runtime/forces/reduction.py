"""Adds up the threads' forces and virials, always in the same order."""

import math

from mdl.compiler.embedded import (
    F64,
    Array,
    Variable,
    Vector,
    loop,
    share,
    sweep,
    thread,
    threads,
    when,
)
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.templates.common import PADDED_ROW
from mdl.compiler.templates.listed import thread_forces
from mdl.compiler.templates.tiles import Tiling
from mdl.runtime.engine.status import Reason, halt
from mdl.runtime.pairlist.grid import atom_slots

VIRIAL_PARTS = ("listed_virial", "pair_virial", "outer_virial")


def reduce_forces(tiling: Tiling | None, lanes: int) -> None:
    forces = Array("f", F64, 3, None)
    for atoms in sweep(*share(forces.extent(1), 8), lanes):
        total = Vector.accumulator(F64(lanes))
        for owner in loop(0, threads()):
            total.set(total + Vector(thread_forces[owner, axis, atoms] for axis in AXES))
            for axis in AXES:
                thread_forces[owner, axis, atoms] = 0
            if tiling is not None:
                cluster, lane = tiling.locate(atom_slots[atoms])
                from_pairs = Vector(tiling.forces("")[owner, cluster, axis, lane] for axis in AXES)
                total.set(total + from_pairs.to(F64))
        for axis in AXES:
            forces[axis, atoms] = total[axis]
        size = atoms.only(abs(total.x) + abs(total.y) + abs(total.z))
        with when((~(size < math.inf)).any()):
            for lane in loop(0, lanes):
                with when(~(size.lane(lane) < math.inf)):
                    halt(Reason.FORCE_NOT_FINITE, lane + atoms.start)


def reduce_totals() -> None:
    """The virial and the potential. The threads' running sums start again from zero."""
    with when(thread().equals(0)):
        for name, size, parts in ("virial", 9, VIRIAL_PARTS), ("potential", 1, ("thread_energy",)):
            arrays = [Array(part, F64, None, PADDED_ROW) for part in parts]
            for component in loop(0, size):
                total = Variable(0.0, F64)
                for owner in loop(0, threads()):
                    for array in arrays:
                        total += array[owner, component]
                    arrays[0][owner, component] = 0
                Array(name, F64, size, 1)[component, 0] = total
