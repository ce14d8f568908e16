"""dV/dq of the atoms whose charges vary, on a processor."""

from mdl.compiler.embedded import F64, I32, Array, Variable, loop, select, when
from mdl.compiler.templates.common import potential_sums
from mdl.compiler.templates.pairs import PairLoop, own_blocks
from mdl.compiler.templates.tiles import slot_atoms
from mdl.dsl import graph
from mdl.dsl.graph import Node


def pair_potentials(pairs: PairLoop, slopes: tuple[Node, ...]) -> None:
    """`slopes` has each term's by the first atom's charge. The list has all of a block's partners."""
    for block in own_blocks(pairs):
        for row, active in enumerate(block.shape):
            if (slope := graph.total(slopes[term] for term in active)) is graph.ZERO:
                continue
            atom = slot_atoms[block.first_slot + row]
            with when(Array("is_titrating", I32, None)[atom].differs(0)):
                total = Variable(0.0, pairs.real(pairs.tiling.lanes))
                for tile in map(block.tile, loop(*block.tile_range)):
                    (value,) = tile.evaluate(
                        [(row, slope)], {row: tile.squared(row)}, pairs.column_of
                    )
                    total += select(tile.is_listed(row), value, 0)
                potential_sums.add((0, atom), total.to(F64).sum())
