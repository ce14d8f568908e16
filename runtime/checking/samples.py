"""Chooses geometries and parameter values that take a term through each of its branches."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdl.compiler.interpreters import on_arrays
from mdl.dsl import graph
from mdl.dsl.diagnostics import Span
from mdl.dsl.graph import Input, Node
from mdl.dsl.terms import Term
from mdl.runtime.model.arrays import Flags, Floats

_CANDIDATES = 3000
_CLIMBS = 40
_PLAIN, _PER_BRANCH = 4, 2
_LARGEST = 1e12  # kJ/mol; beyond it a sample says little, and single precision may overflow


@dataclass(frozen=True)
class Sample:
    positions: Floats
    values: dict[Input, float]  # of all inputs besides the geometry
    at_defaults: bool  # the parameters that have defaults have those values


@dataclass(frozen=True)
class Outcome:
    """One way through one choice of the spec."""

    span: Span
    taken: bool
    applies: Node


class _Pool:
    """Candidates, one a row: the atoms' coordinates, and then the other inputs."""

    def __init__(self, term: Term, random: np.random.Generator) -> None:
        self._term, self._random = term, random
        geometry = ("position", "displacement", "distance")
        self.others = [each for each in graph.inputs([term.energy]) if each.kind not in geometry]
        self._coordinates = 3 * len(term.atoms)

    def default(self, source: Input) -> float | None:
        parameter = self._term.parameters.get(source.name) if source.kind != "global" else None
        return parameter.default[source.index[-1]] if parameter and parameter.default else None

    def draw(self, at_defaults: bool) -> Floats:
        """Chains with links of all lengths. The first ones are about as long as bonds and contacts."""
        random, atoms = self._random, len(self._term.atoms)
        links = random.normal(size=(_CANDIDATES, atoms, 3))
        lengths = 10 ** random.uniform(-1.7, 0.5, (_CANDIDATES, atoms, 1))
        shortest, longest = (0.25, 0.9) if self._term.is_pair else (0.1, 0.3)
        lengths[:100] = random.uniform(shortest, longest, (100, atoms, 1))
        positions = np.cumsum(
            links / np.linalg.norm(links, axis=2, keepdims=True) * lengths, axis=1
        )
        columns = [self._draw_input(source, at_defaults) for source in self.others]
        return np.column_stack([positions.reshape(_CANDIDATES, -1), *columns])

    def _draw_input(self, source: Input, at_defaults: bool) -> Floats:
        random, default = self._random, self.default(source)
        if source.kind == "global":
            return (
                random.uniform(0, 1, _CANDIDATES)
                if source.name == "lambda"
                else 10 ** random.uniform(-2, 3, _CANDIDATES)
            )
        if default is not None and at_defaults and source.kind == "parameter":
            return np.full(_CANDIDATES, default)
        values = (default or 1.0) * random.uniform(0.5, 1.5, _CANDIDATES)
        if not at_defaults:  # and now and then a value that a branch may be waiting for
            choices = [
                values,
                -values,
                0 * values,
                np.round(2 * values),
                values * 10 ** random.uniform(-2, 2, _CANDIDATES),
            ]
            odd = np.choose(random.integers(5, size=_CANDIDATES), choices)
            values[100:] = np.where(random.random(_CANDIDATES) < 0.4, odd, values)[100:]
        return values

    def evaluate(self, rows: Floats, roots: list[Node]) -> dict[Node, Any]:
        positions = rows[:, : self._coordinates].reshape(len(rows), -1, 3)

        def read(source: Input) -> Any:
            if source in self.others:
                return rows[:, self._coordinates + self.others.index(source)]
            return geometry_input(source, positions.transpose(1, 2, 0))

        values = on_arrays(roots, read)
        return {node: np.broadcast_to(value, len(rows)) for node, value in values.items()}

    def usable(self, rows: Floats, condition: Node) -> Flags:
        """Where the condition holds, the energy is moderate, and rounding cannot flip a branch."""
        energy = self._term.energy
        values = self.evaluate(rows, [energy, condition])
        usable: Flags = values[condition] & (abs(values[energy]) < _LARGEST)
        for node in graph.walk([energy]):
            if node.op in ("lt", "le") and graph.inputs([node])[0].kind != "parameter":
                a, b = (values[arg] for arg in node.args)
                usable &= ~(abs(a - b) < 1e-5 * np.maximum(abs(a), abs(b)))
        return usable

    def climb(self, rows: Floats, condition: Node) -> Floats:
        """Moves the atoms towards a narrow branch that chance alone has missed."""
        for size in np.geomspace(0.3, 1e-5, _CLIMBS):
            gaps = np.nan_to_num(
                _gap(condition, True, self.evaluate(rows, [condition])), nan=np.inf
            )
            best = rows[np.argsort(gaps, kind="stable")[:20]]
            tries = np.repeat(best, 20, axis=0)
            tries[:, : self._coordinates] += self._random.normal(
                0, size, (len(tries), self._coordinates)
            )
            rows = np.concatenate([best, tries])
            if self.usable(rows, condition).sum() >= _PER_BRANCH:
                break
        return rows

    def samples(self, rows: Floats, condition: Node, count: int, at_defaults: bool) -> list[Sample]:
        return [
            Sample(
                row[: self._coordinates].reshape(-1, 3),
                dict(zip(self.others, row[self._coordinates :].tolist(), strict=True)),
                at_defaults,
            )
            for row in rows[self.usable(rows, condition)][:count]
        ]


def geometry_input(source: Input, positions: Any) -> Any:
    """`positions[atom][axis]` may be numbers of any kind."""
    if source.kind == "position":
        return positions[source.index[0]][source.index[1]]
    if source.kind == "displacement":
        start, end, axis = source.index
        return positions[end][axis] - positions[start][axis]
    return sum((positions[1][axis] - positions[0][axis]) ** 2 for axis in range(3)) ** 0.5


def choose_samples(term: Term, seed: int) -> tuple[list[Sample], list[Outcome], list[Outcome]]:
    """The samples, the outcomes that they reach, and those that nothing was found to reach."""
    pool = _Pool(term, np.random.default_rng(seed))
    drawn = {at_defaults: pool.draw(at_defaults) for at_defaults in (True, False)}
    samples = [
        s for key, rows in drawn.items() for s in pool.samples(rows, graph.TRUE, _PLAIN, key)
    ]
    reached, missed = list[Outcome](), list[Outcome]()
    for outcome in _outcomes(term):
        found: list[Sample] = []
        for climbs in False, True:
            for at_defaults, rows in drawn.items():
                if not found:
                    near = pool.climb(rows, outcome.applies) if climbs else rows
                    found = pool.samples(near, outcome.applies, _PER_BRANCH, at_defaults)
        (reached if found else missed).append(outcome)
        samples += found
    unique = {(each.positions.tobytes(), each.at_defaults): each for each in samples}
    return list(unique.values()), reached, missed


def _outcomes(term: Term) -> Iterator[Outcome]:
    """A choice counts as taken only where its value reaches the energy."""
    matters = {term.energy: graph.TRUE}
    for node in reversed(graph.walk([term.energy])):
        guards = (
            [graph.TRUE, node.args[0], ~node.args[0]] if node.op == "select" else [graph.TRUE] * 2
        )
        for arg, guard in zip(node.args, guards, strict=False):
            matters[arg] = matters.get(arg, graph.FALSE) | (matters[node] & guard)
    seen = set()
    for branch in term.branches:
        for taken in (True, False) if branch.node.op == "select" and branch.node in matters else ():
            condition = branch.node.args[0]
            applies = matters[branch.node] & (condition if taken else ~condition)
            if applies not in seen:
                seen.add(applies)
                yield Outcome(branch.span, taken, applies)


def _gap(condition: Node, wanted: bool, values: dict[Node, Any]) -> Any:
    """How far each candidate is from giving a condition the value wanted: zero if it does."""
    if condition.op == "not":
        return _gap(condition.args[0], not wanted, values)
    if condition.op in ("and", "or"):
        a, b = (_gap(arg, wanted, values) for arg in condition.args)
        return a + b if (condition.op == "and") == wanted else np.minimum(a, b)
    with np.errstate(all="ignore"):
        distance = (
            abs(values[condition.args[0]] - values[condition.args[1]]) if condition.args else 1
        )
    return np.where(values[condition] == wanted, 0, distance)
