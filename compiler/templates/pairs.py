"""All pair terms, fused into one loop over the tiles of a pair list."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

from mdl.compiler.derivatives import Derived
from mdl.compiler.embedded import (
    F64,
    I64,
    Array,
    Lanes,
    Value,
    Variable,
    Vector,
    iota,
    loop,
    otherwise,
    select,
    set_bits,
    thread,
    when,
)
from mdl.compiler.embedded.values import multiply_add
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.lowering import lower
from mdl.compiler.templates.common import Box, VirialSum, add_energy, read_global
from mdl.compiler.templates.tiles import (
    BATCH,
    BLOCK_ROWS,
    Head,
    TileList,
    Tiling,
    cluster_count,
    slot_groups,
    slot_types,
)
from mdl.dsl import graph
from mdl.dsl.graph import Input, Node

LatticeVector = tuple[int, ...]  # how many of each edge of the box
Shape = tuple[tuple[int, ...], ...]  # for each atom of a block, the terms that are not zero for it

# The smallest r^2 whose r^-6 is finite. It is added to every r^2, below its rounding error, so
# that atoms with zero parameters may overlap, while any real repulsion still overflows.
CLOSEST_SQUARED = {32: 1e-12, 64: 1e-100}


@dataclass(frozen=True)
class PairLoop:
    terms: tuple[Derived, ...]  # they all number their columns alike
    fields: tuple[tuple[str, int], ...]  # per-atom parameters and their components, as in `sites`
    shapes: tuple[Shape, ...]
    tiling: Tiling
    # Lattice vectors so short that two atoms' nearest image may not be the listed one.
    wrapped: tuple[LatticeVector, ...] = ()
    cutoff: float | None = None  # if the list has a buffer: every term is zero from here on

    @cached_property
    def force_columns(self) -> list[int]:
        slopes = [slope for term in self.terms for slope in term.slopes]
        return [source.index[0] for source in graph.inputs(slopes) if source.kind == "column"]

    @property
    def by_types(self) -> Array:
        """Each column's value for each pair of types."""
        return Array("by_types", self.tiling.real, None, None, None)

    @property
    def by_type_and_slot(self) -> Array:
        """The force columns, laid out so that the force loop reads vectors and never gathers."""
        real, lanes = self.tiling.real, self.tiling.lanes
        return Array("by_type_and_slot", real, None, None, len(self.force_columns), lanes)


class _Row:
    """One atom of a block."""

    def __init__(self, pairs: PairLoop, slot: Value, shift: Vector) -> None:
        tiling = pairs.tiling
        self.cluster, self.lane = tiling.locate(slot)
        self.fields = [tiling.sites[self.cluster, at, self.lane] for at in range(tiling.fields)]
        self.position = Vector(self.fields[:3]) + shift
        self.type = slot_types[slot]


class _Block:
    def __init__(
        self, pairs: PairLoop, head: Callable[[int], Value], shape: Shape, box: Box
    ) -> None:
        self._pairs, self.shape, self._box = pairs, shape, box
        self.tile_range = head(Head.FIRST_TILE), head(Head.END_TILE)
        self.shift = box.translation(Vector.of(lambda axis: head(Head.IMAGE + axis)))
        self.first_slot = head(Head.SLOT)
        shift = self.shift.to(pairs.tiling.real)
        self.rows = [_Row(pairs, self.first_slot + row, shift) for row in range(len(shape))]

    def batches(self) -> Iterator[tuple[Value, Value]]:
        start, end = self.tile_range
        for first in loop(start, end, BATCH):
            yield first, (first + BATCH).at_most(end)

    def tile(self, at: Value) -> "_Tile":
        return _Tile(self._pairs, self.rows, at, self._box)


class _Tile:
    def __init__(self, pairs: PairLoop, rows: list[_Row], at: Value, box: Box) -> None:
        self._pairs, self._rows, tiling = pairs, rows, pairs.tiling
        self.cluster = cluster = TileList(tiling).clusters[thread(), at]
        self.mask = TileList(tiling).masks[thread(), at]
        self.lanes = Lanes(0, tiling.lanes)
        self.slots = Lanes(cluster * tiling.lanes, tiling.lanes)
        self._fields = [tiling.sites[cluster, at, self.lanes] for at in range(tiling.fields)]
        self.arms = [Vector(self._fields[:3]) - row.position for row in rows]
        self.wraps = [dict[LatticeVector, Value]() for _ in rows]  # how many of each came off
        for counts in pairs.wrapped:
            edge = _lattice_vector(box, counts)
            axes = range(max(axis for axis in range(3) if counts[axis]) + 1)  # the others are zero
            dual, edge = (edge * (1 / edge.dot(edge))).to(tiling.real), edge.to(tiling.real)
            for row, arm in enumerate(self.arms):
                along = reduce(add, (arm[axis] * dual[axis] for axis in axes))
                self.wraps[row][counts] = count = along.round()
                self.arms[row] = Vector(
                    arm[k] - edge[k] * count if k in axes else arm[k] for k in range(3)
                )

    def squared(self, row: int) -> Value:
        x, y, z = self.arms[row]
        return x * x + CLOSEST_SQUARED[self._pairs.tiling.real.bits] + y * y + z * z

    def is_listed(self, row: int) -> Value:
        return self.mask.from_bits(row * self.lanes.width, self.lanes.width)

    def evaluate(
        self,
        nodes: Sequence[tuple[int, Node]],
        squares: Mapping[int, Value],
        column: Callable[["_Tile", _Row, int], Value],
    ) -> list[Value]:
        """Each node for the atom of its row against the cluster, given each row's r^2."""
        real = self._pairs.tiling.real
        inverses = {row: squared.rsqrt() for row, squared in squares.items()}

        def read(source: Input) -> Value:
            row = int(source.via)
            if source.kind == "distance":
                squared, inverse = squares[row], inverses[row]
                return {"": squared * inverse, "squared": squared, "inverse": inverse}[source.name]
            if source.kind == "column":
                return column(self, self._rows[row], source.index[0])
            if source.kind == "global":
                return read_global(source, real)
            atom, component = source.index
            fields = self._fields if atom else self._rows[row].fields
            return fields[3 + self._pairs.fields.index((source.name, component))]

        return lower([_in_row(node, row) for row, node in nodes], read, real, abreast=True)


def _in_row(node: Node, row: int) -> Node:
    sources = (each for each in graph.inputs([node]) if each.kind != "table")
    return graph.substitute(
        node, {graph.leaf(each): graph.leaf(replace(each, via=str(row))) for each in sources}
    )


def _lattice_vector(box: Box, counts: LatticeVector) -> Vector:
    return reduce(
        Vector.__add__, (row * count for row, count in zip(box.rows, counts, strict=True) if count)
    )


def _own_blocks(pairs: PairLoop) -> Iterator[_Block]:
    """This thread's blocks. Each shape gets its own copy of the loop over tiles."""
    listed, box = TileList(pairs.tiling), Box()
    for entry in loop(0, listed.lengths[thread(), 0]):

        def head(field: int, entry: Value = entry) -> Value:
            return listed.heads[thread(), entry, field]

        for number, shape in enumerate(pairs.shapes):
            with when(head(Head.SHAPE).equals(number)):
                yield _Block(pairs, head, shape, box)


class _Batch:
    """The forces of some tiles, in three short loops.

    One long loop would wait on its own results: a processor looks only so far ahead. Besides, the
    first loop can drop the tiles that are wholly beyond the cut-off, before they cost anything more.
    """

    def __init__(self, pairs: PairLoop, block: _Block, first: Value, end: Value) -> None:
        self._pairs, self._block, tiling = pairs, block, pairs.tiling
        self._first, self._count = first, end - first
        slopes = (
            graph.total(node for term in active for node in pairs.terms[term].slopes)
            for active in block.shape
        )
        self._slopes = {row: slope for row, slope in enumerate(slopes) if slope is not graph.ZERO}
        self._values = Array("batch_values", tiling.real, None, BATCH, BLOCK_ROWS, tiling.lanes)
        self._near, self._lanes = Variable(0, I64), Lanes(0, tiling.lanes)

    def measure(self) -> None:
        """Keeps each pair's r^2. With a cut-off, a pair that is not listed is put beyond it."""
        cutoff, width = self._pairs.cutoff, self._lanes.width
        for at in loop(0, self._count) if self._slopes else ():
            tile = self._block.tile(self._first + at)
            squares = {row: Variable(tile.squared(row)) for row in self._slopes}
            if cutoff is not None:
                full = _all_bits(len(self._block.rows) * width, tile.mask.type.bits)
                with when(tile.mask.differs(full)):  # few are: those with exclusions
                    for row, squared in squares.items():
                        squared.set(select(tile.is_listed(row), squared, math.inf))
                nearest = reduce(Value.at_most, map(Variable.get, squares.values()))
                self._near.set(self._near | (nearest < cutoff**2).any().to(I64) << at.to(I64))
            for row, squared in squares.items():
                self._values[thread(), at, row, self._lanes] = squared

    def _tiles(self) -> Iterator[tuple[Value, _Tile]]:
        for at in loop(0, self._count) if self._pairs.cutoff is None else set_bits(self._near):
            yield at, self._block.tile(self._first + at)

    def differentiate(self) -> None:
        """Puts dE/dr over r in the place of r^2."""
        pairs = self._pairs

        def column(tile: _Tile, row: _Row, index: int) -> Value:
            place = pairs.force_columns.index(index)
            return pairs.by_type_and_slot[row.type, tile.cluster, place, self._lanes]

        for at, tile in self._tiles():
            squares = {row: self._values[thread(), at, row, self._lanes] for row in self._slopes}
            slopes = tile.evaluate([*self._slopes.items()], squares, column)
            for row, slope in zip(squares, slopes, strict=True):
                is_cut = pairs.cutoff is not None
                listed = slope if is_cut else select(tile.is_listed(row), slope, 0)
                self._values[thread(), at, row, self._lanes] = listed

    def pull(self, on_rows: list[Vector], across_wraps: dict[LatticeVector, Vector]) -> None:
        forces = self._pairs.tiling.forces("")
        for at, tile in self._tiles():
            slopes = {row: self._values[thread(), at, row, self._lanes] for row in self._slopes}
            for axis in AXES:  # one at a time, which needs the fewest registers
                on_cluster = forces[thread(), tile.cluster, axis, self._lanes]
                for row, slope in slopes.items():
                    arm = tile.arms[row][axis]
                    on_rows[row].set_along(axis, multiply_add(arm, slope, on_rows[row][axis]))
                    on_cluster = multiply_add(-arm, slope, on_cluster)
                    for edge, count in tile.wraps[row].items():
                        across = across_wraps[edge]
                        across.set_along(axis, across[axis] + arm * slope * count)
                forces[thread(), tile.cluster, axis, self._lanes] = on_cluster


def _all_bits(count: int, of: int) -> int:
    return -1 if count == of else (1 << count) - 1


def pair_forces(pairs: PairLoop, add_outer: bool) -> None:
    """Fills this thread's forces by slot, adding those kept from an outer list if there is one."""
    tiling = pairs.tiling
    forces, lanes = tiling.forces(""), Lanes(0, tiling.lanes)
    for cluster in loop(0, cluster_count[0]):
        for axis in range(3):
            forces[thread(), cluster, axis, lanes] = 0

    image_virial = VirialSum(1)
    across_wraps = {axis: Vector.accumulator(tiling.real(tiling.lanes)) for axis in pairs.wrapped}
    for block in _own_blocks(pairs):
        on_rows = [Vector.accumulator(tiling.real(tiling.lanes)) for _ in block.rows]
        for first, end in block.batches():
            batch = _Batch(pairs, block, first, end)
            batch.measure()
            batch.differentiate()
            batch.pull(on_rows, across_wraps)

        totals = [Vector(part.sum() for part in on_row) for on_row in on_rows]
        for atom, total in zip(block.rows, totals, strict=True):
            for axis, component in enumerate(total):
                forces[thread(), atom.cluster, axis, atom.lane] += component
        image_virial.add(block.shift, sum(totals[1:], totals[0]))
    for counts, across in across_wraps.items():
        image_virial.add(_lattice_vector(Box(), counts), Vector(part.sum() for part in across))

    # The virial of all pairs is that of the atoms where they are, plus that of the shifts.
    site_virial = VirialSum(tiling.lanes)
    for cluster in loop(0, cluster_count[0]):
        force = Vector(forces[thread(), cluster, axis, lanes] for axis in range(3))
        site_virial.add(Vector(tiling.sites[cluster, axis, lanes] for axis in range(3)), force)
        for axis in range(3) if add_outer else ():
            outer = tiling.forces("outer_")[thread(), cluster, axis, lanes]
            forces[thread(), cluster, axis, lanes] = force[axis] + outer
    site_virial.write("virial")
    image_virial.write("virial", keep=True)


def pair_energies(pairs: PairLoop, is_first: bool) -> None:
    """Adds each term's energy, and last dV/dlambda, to sums by the two atoms' energy groups.

    It is apart from the forces so that asking for energies cannot change a trajectory.
    """
    width = pairs.tiling.lanes
    sums = Array("energies", F64, None, len(pairs.terms) + 1, None, None, width)

    for term_row in loop(0, len(pairs.terms) + 1) if is_first else ():
        for first in loop(0, sums.extent(2)):
            for second in loop(0, sums.extent(3)):
                sums[thread(), term_row, first, second, Lanes(0, width)] = 0
    potential = Variable(0.0, F64(width))

    def column(tile: _Tile, row: _Row, index: int) -> Value:
        return pairs.by_types[index, row.type, slot_types[tile.slots]]

    for block in _own_blocks(pairs):
        own_group = slot_groups[block.first_slot]
        for tile in map(block.tile, loop(*block.tile_range)):
            totals: dict[int, Value] = {}
            for row, active in enumerate(block.shape):
                wanted = {term: pairs.terms[term].energy for term in active}
                wanted[len(pairs.terms)] = graph.total(pairs.terms[term].dvdl for term in active)
                wanted = {at: node for at, node in wanted.items() if node is not graph.ZERO}
                values = tile.evaluate(
                    [(row, node) for node in wanted.values()], {row: tile.squared(row)}, column
                )
                for at, any_value in zip(wanted, values, strict=True):
                    value = select(tile.is_listed(row), any_value, 0)
                    totals[at] = totals[at] + value if at in totals else value

            for at in sorted(totals.keys() - {len(pairs.terms)}):
                potential += totals[at].to(F64)
            groups = slot_groups[tile.slots]
            with when(groups.differs(groups.lane(0)).any()):
                for at, total in totals.items():
                    sums.add_at((thread(), at, own_group, groups, iota(width)), total.to(F64))
            with otherwise():
                for at, total in totals.items():
                    sums[thread(), at, own_group, groups.lane(0), tile.lanes] += total.to(F64)
    add_energy(potential.sum())
