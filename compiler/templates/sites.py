"""Virtual sites: placing them, and handing their forces on to the atoms they are built from.

A site starts on its first atom, and each of its instances adds an offset. The site is the last row
of `atoms`. A thread takes the sites of its own molecules, so no two threads touch one atom.
"""

from collections.abc import Iterator

from mdl.compiler.derivatives import Derived
from mdl.compiler.embedded import F64, I32, Array, Lanes, Value, Vector, loop, thread
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.templates.common import Box, VirialSum, positions
from mdl.compiler.templates.listed import Instances
from mdl.dsl.graph import Input

_forces = Array("f", F64, 3, None)


def _own_sites(lanes: int) -> Iterator[tuple[Instances, Value]]:
    box, bounds = Box(), Array("bounds", I32, None)
    for start in loop(bounds[thread()], bounds[thread() + 1], lanes):
        instances = Instances(Lanes(start, lanes), bounds[thread() + 1], box)
        yield instances, instances.atoms[instances.atoms.extent(0) - 1, instances.lanes]


def anchor_sites() -> None:
    for instances, site in _own_sites(1):
        for axis, coordinate in enumerate(instances.arm((0,))):
            positions[axis, site] = coordinate


def offset_sites(spec: Derived, lanes: int) -> None:
    for instances, site in _own_sites(lanes):
        for axis, part in enumerate(instances.evaluate(spec.summands)):
            positions.add_at((axis, site), part, instances.real.mask)


def spread_offsets(spec: Derived, lanes: int) -> None:
    virial = VirialSum(lanes)
    for instances, site in _own_sites(lanes):
        instances.given = {Input("force", index=(axis,)): _forces[axis, site] for axis in AXES}
        for which, force in instances.forces(spec, virial).items():
            for axis, component in enumerate(force):
                _forces.add_at((axis, instances.atom(which)), component, instances.real.mask)
    virial.write("listed_virial", keep=True)


def spread_anchors() -> None:
    virial = VirialSum(1)
    for instances, site in _own_sites(1):
        force = Vector(_forces[axis, site] for axis in AXES)
        virial.add(instances.arm((0,)) - Vector(positions[axis, site] for axis in AXES), force)
        for axis in AXES:
            _forces[axis, instances.atom(0)] += force[axis]
            _forces[axis, site] = 0
    virial.write("listed_virial", keep=True)
