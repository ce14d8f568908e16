"""A term over a list of atom tuples, one tuple a lane, in double precision."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from mdl.compiler.derivatives import Derived
from mdl.compiler.embedded import (
    F64,
    I32,
    Array,
    Lanes,
    Value,
    Vector,
    constant,
    loop,
    share,
    thread,
)
from mdl.compiler.lowering import lower
from mdl.compiler.templates.common import Box, VirialSum, positions, read_global
from mdl.dsl.graph import Input, Node

thread_forces = Array("thread_forces", F64, None, 3, None)


class _Instances:
    """The instances in one vector. The arrays are padded with copies of the last instance."""

    def __init__(self, start: Value, stop: Value, lanes: int, box: Box) -> None:
        self.lanes = Lanes(start, lanes)
        self.real = Lanes(start, lanes, self.lanes.index < stop)
        self._box, self._arms = box, dict[tuple[int, ...], Vector]()

    def atom(self, which: int) -> Value:
        return Array("atoms", I32, None, None)[which, self.lanes]

    def arm(self, ends: tuple[int, ...]) -> Vector:
        """The position of one atom, or the displacement between two."""
        if ends not in self._arms and len(ends) == 1:
            atom = self.atom(ends[0])
            self._arms[ends] = Vector.of(lambda axis: positions[axis, atom])
        elif ends not in self._arms:
            self._arms[ends], _ = self._box.reduce(self.arm(ends[1:]) - self.arm(ends[:1]))
        return self._arms[ends]

    def evaluate(self, nodes: Sequence[Node]) -> list[Value]:
        return [self.real.only(value) for value in lower(nodes, self._read, F64)]

    def _read(self, source: Input) -> Value:
        if source.kind == "column":
            return Array("columns", F64, None, None)[source.index[0], self.lanes]
        if source.kind == "global":
            return read_global(source, F64)
        return self.arm(source.index[:-1])[source.index[-1]]


def _own_instances(lanes: int) -> Iterator[_Instances]:
    box = Box()
    first, stop = share(Array("count", I32, 1)[0], lanes)
    for start in loop(first, stop, lanes):
        yield _Instances(start, stop, lanes, box)


def listed_forces(term: Derived, lanes: int) -> None:
    virial = VirialSum(lanes)
    for instances in _own_instances(lanes):
        pulls: dict[tuple[int, ...], list[Value]]
        pulls = defaultdict(lambda: [constant(0, F64(lanes))] * 3)
        for (source, _), slope in zip(term.gradient, instances.evaluate(term.slopes), strict=True):
            pulls[source.index[:-1]][source.index[-1]] = -slope

        forces: dict[int, Vector] = {}
        for ends, components in pulls.items():
            pull = Vector(components)
            virial.add(instances.arm(ends), pull)
            for which, force in zip(reversed(ends), (pull, -pull), strict=False):
                forces[which] = forces[which] + force if which in forces else force
        for which, force in forces.items():
            atom = instances.atom(which)
            for axis, component in enumerate(force):
                thread_forces.add_at((thread(), axis, atom), component)
    virial.write("listed_virial", keep=True)


def listed_energies(term: Derived, lanes: int) -> None:
    """The energy and dV/dlambda of each instance."""
    results = Array("energies", F64, 2, None)
    for instances in _own_instances(lanes):
        for row, value in enumerate(instances.evaluate([term.energy, term.dvdl])):
            results[row, instances.lanes] = value
