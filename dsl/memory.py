"""The `state` of a term.

An evaluation is a pure function of the atoms and the old state. What it assigns is seen at once by
the lines below, but is stored only when the forces are done.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from mdl.dsl import graph
from mdl.dsl.graph import Input, Node
from mdl.dsl.units import Dimension
from mdl.dsl.values import Quantity, Shape, Value

NOWHERE = graph.constant(-1)


@dataclass(frozen=True)
class State:
    """Of each instance: a value, or an array of scalars."""

    name: str
    shape: Shape
    dimension: Dimension
    extents: tuple[Node, ...]
    initial: tuple[Node, ...]
    # Of a value, each component's number and new value. Of an array, places and what is added there.
    changes: tuple[tuple[Node, Node], ...] = ()

    @property
    def nodes(self) -> list[Node]:
        return [*self.extents, *self.initial, *(node for pair in self.changes for node in pair)]

    def mapped(self, new: Callable[[Node], Node]) -> State:
        return replace(
            self,
            extents=tuple(map(new, self.extents)),
            initial=tuple(map(new, self.initial)),
            changes=tuple((new(place), new(value)) for place, value in self.changes),
        )


@dataclass(frozen=True)
class Cells(Value):
    """An array as it stands at one line of a spec, with the indices that it has been given so far."""

    state: State
    indices: tuple[Node, ...] = ()
    phrase = "an array"

    def at(self, indices: tuple[Node, ...]) -> Cells:
        return replace(self, indices=(*self.indices, *indices))

    @property
    def missing(self) -> int:
        return len(self.state.extents) - len(self.indices)

    @property
    def place(self) -> Node:
        """Indices count from 1. Beyond the array there is nothing to read or to change."""
        place, is_inside = graph.ZERO, graph.TRUE
        for index, extent in zip(self.indices, self.state.extents, strict=True):
            whole = graph.apply("round", index)
            is_inside &= graph.apply("le", graph.ONE, whole) & graph.apply("le", whole, extent)
            place = place * extent + (whole - graph.ONE)
        return graph.select(is_inside, place, NOWHERE)

    def read(self) -> Quantity:
        place = self.place
        is_inside = graph.apply("lt", NOWHERE, place)
        value = graph.apply("recall", graph.leaf(Input("array", self.state.name)), place)
        for changed, amount in self.state.changes:
            value += graph.select(graph.apply("eq", changed, place), amount, graph.ZERO)
        return Quantity((graph.select(is_inside, value, graph.ZERO),), self.state.dimension)

    def raised_by(self, amount: Node) -> Cells:
        return Cells(replace(self.state, changes=(*self.state.changes, (self.place, amount))))
