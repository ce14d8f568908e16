"""One pass of an integrator: a loop over atoms, groups, baths or the system, an element a lane.

Threads own whole molecules and groups, so a sum into groups needs no partial sums. A sum into
the system or the baths has one for each thread and lane, which `Collect` adds in a fixed order.
"""

import zlib

from mdl.compiler.embedded import (
    F64,
    I32,
    I64,
    Array,
    Lanes,
    Value,
    Variable,
    constant,
    iota,
    loop,
    sweep,
    thread,
    threads,
)
from mdl.compiler.embedded.random import normals
from mdl.compiler.lowering import lower
from mdl.compiler.stepping.schedule import Collect, Pass, Work
from mdl.compiler.templates.common import scalar
from mdl.dsl.graph import Input
from mdl.dsl.program import PARTITIONS, SHARED, Assign, Draw, Sum


def owned(domain: str) -> tuple[Value, Value]:
    bounds = Array(f"bounds.{domain}", I32, None)
    return bounds[thread()], bounds[thread() + 1]


def integrator_pass(plan: Pass, lanes: int) -> None:
    body = _Body(plan, lanes)
    body.clear_sums()
    for elements in sweep(*owned(plan.domain), 1 if plan.domain in SHARED else lanes):
        body.run(elements)
    body.store_system_sums()


class _Body:
    def __init__(self, plan: Pass, lanes: int) -> None:
        self._plan, self._lanes = plan, lanes
        self._variables = {variable.name: variable for variable in plan.variables}
        self._system_sums: dict[tuple[str, int], Variable] = {}
        self._known: dict[tuple[str, int], Value] = {}  # set earlier in this iteration

    def _array(self, name: str) -> Array:
        variable = self._variables[name]
        return Array(name, F64, variable.size, 1 if variable.domain == "system" else None)

    def _partial_sums(self, name: str) -> Array:
        return Array(f"partial.{name}", F64, None, self._variables[name].size, None, self._lanes)

    def clear_sums(self) -> None:
        for work in self._plan.work:
            for part, _ in work.values if isinstance(work, Sum) else ():
                domain = self._variables[work.target].domain
                if domain == "system":
                    self._system_sums[work.target, part] = Variable(0.0, F64(self._lanes))
                elif domain in PARTITIONS:
                    for group in loop(*owned(domain)):
                        self._array(work.target)[part, group] = 0
                else:
                    partial = self._partial_sums(work.target)
                    for bath in loop(0, partial.extent(2)):
                        partial[thread(), part, bath, Lanes(0, self._lanes)] = 0

    def store_system_sums(self) -> None:
        for (name, part), total in self._system_sums.items():
            self._partial_sums(name)[thread(), part, 0, Lanes(0, self._lanes)] = total

    def run(self, elements: Lanes) -> None:
        self._known = {}
        for work in self._plan.work:
            self._known |= self._do(work, elements)
        for (name, part), value in self._known.items():
            if name in self._plan.stored:
                self._array(name)[part, elements] = value

    def _do(self, work: Work, elements: Lanes) -> dict[tuple[str, int], Value]:
        if isinstance(work, Draw):
            drawn = _draw(work.target, elements)[: self._variables[work.target].size]
            return {(work.target, part): value for part, value in enumerate(drawn)}
        if isinstance(work, Collect):
            return {(work.target, p): self._collect(work, p, elements) for p in work.components}
        parts, nodes = zip(*work.values, strict=True)
        values = lower(nodes, lambda source: self._read(source, elements), F64)
        if isinstance(work, Assign):
            return {(work.target, part): value for part, value in zip(parts, values, strict=True)}
        for part, value in zip(parts, values, strict=True):
            self._add(work, part, elements.only(value), elements)
        return {}

    def _read(self, source: Input, elements: Lanes) -> Value:
        name, part = source.name, source.index[0]
        domain = self._variables[name].domain
        if (name, part) in self._known:
            return self._known[name, part]
        if domain == "system":
            return self._array(name)[part, 0]
        if domain == self._plan.domain:
            return self._array(name)[part, elements]
        return self._array(name)[part, _element_of_atoms(source.via or domain, elements)]

    def _add(self, work: Sum, part: int, value: Value, elements: Lanes) -> None:
        if work.largest:
            so_far = self._system_sums[work.target, part]
            so_far.set(so_far.at_least(abs(value)))
            return
        if work.grouping is None:
            # A loop over baths has one lane, and must not add its value to all of them.
            own_lanes = Lanes(0, self._lanes, iota(self._lanes) < elements.width)
            self._system_sums[work.target, part] += own_lanes.only(value)
            return
        groups = _element_of_atoms(work.grouping, elements)
        if work.grouping in PARTITIONS:
            self._array(work.target).add_at((part, groups), value, elements.mask)
        else:
            self._partial_sums(work.target).add_at(
                (thread(), part, groups, iota(self._lanes)), value
            )

    def _collect(self, work: Collect, part: int, element: Lanes) -> Value:
        total, partial = Variable(0.0, F64), self._partial_sums(work.target)
        assert isinstance(element.start, Value)
        for owner in loop(0, threads()):
            for lane in loop(0, self._lanes):
                value = partial[owner, part, element.start, lane]
                total.set(total.at_least(value) if work.largest else total + value)
        return total.get()


def _element_of_atoms(grouping: str, atoms: Lanes) -> Value:
    return Array(f"index.{grouping}", I32, None)[atoms]


def _draw(name: str, elements: Lanes) -> list[Value]:
    """Each place in a spec that draws numbers has a stream of its own."""
    seed, step = Array("seed", I64, 1)[0], scalar("step").to(I64)
    stream = constant(zlib.crc32(name.encode()) >> 1, I32)
    counter = (elements.index, step.to(I32), (step >> 32).to(I32), stream)
    return normals(counter, (seed.to(I32), (seed >> 32).to(I32)))
