"""dV/dq of the atoms whose charges vary, on a processor."""

from mdl.compiler.embedded import F64, Variable, loop, select
from mdl.compiler.templates.common import potential_sums
from mdl.compiler.templates.pairs import PairLoop, own_blocks
from mdl.compiler.templates.tiles import slot_atoms
from mdl.dsl import graph
from mdl.dsl.graph import Node


def pair_potentials(pairs: PairLoop, slopes: tuple[Node, ...]) -> None:
    """`slopes` has each term's by the first atom's charge. The list has all of a block's partners."""
    for block in own_blocks(pairs):
        by_row = (graph.total(slopes[term] for term in active) for active in block.shape)
        wanted = {row: slope for row, slope in enumerate(by_row) if slope is not graph.ZERO}
        totals = {row: Variable(0.0, pairs.real(pairs.tiling.lanes)) for row in wanted}
        for tile in map(block.tile, loop(*block.tile_range)):
            values = tile.evaluate(
                [*wanted.items()], {row: tile.squared(row) for row in wanted}, pairs.column_of
            )
            for row, value in zip(wanted, values, strict=True):
                totals[row] += select(tile.is_listed(row), value, 0)
        for row, total in totals.items():
            potential_sums.add((0, slot_atoms[block.first_slot + row]), total.to(F64).sum())
