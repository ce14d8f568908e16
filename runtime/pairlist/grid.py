"""Sorts atoms into slots: columns in x and y, and thin layers in z within each column.

A cut-off group stays in one piece, in the cell of its centre. A column is padded to whole
clusters, so that a cluster is a compact run of one column.
"""

import math

from mdl.compiler.embedded import (
    F64,
    I32,
    Array,
    Lanes,
    Value,
    Variable,
    Vector,
    elementary,
    loop,
    select,
    share,
    thread,
    threads,
    when,
)
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.templates.common import PADDED_ROW, Box, positions, scalar
from mdl.compiler.templates.tiles import cluster_count
from mdl.runtime.engine.status import Reason, halt

LAYERS_PER_CLUSTER = 4
_FURTHEST = 1e6  # nm; an atom out there has been thrown out by an exploding simulation

group_bounds = Array("group_bounds", I32, None)
group_centres = Array("group_centres", F64, 3, None)
group_images = Array("group_images", I32, 3, None)
group_cells = Array("group_cells", I32, None)
slot_atoms = Array("slot_atoms", I32, None)  # -1 in padding
atom_slots = Array("atom_slots", I32, None)
# The first slot of each cell. A column has one cell more than it has layers, to mark its end.
cell_slots = Array("cell_slots", I32, None)
_extremes = Array("extremes", F64, None, PADDED_ROW)
_geometry = Array("grid_geometry", F64, 2, 3)
_cells = Array("grid_cells", I32, 3)


class Grid:
    """It is centred on `middle`, which is taken off all positions to spare single precision."""

    def __init__(self) -> None:
        self.middle, self.size = (Vector(_geometry[row, axis] for axis in AXES) for row in (0, 1))
        self.cells = Vector(_cells[axis] for axis in AXES)
        self.cell_size = Vector(self.size[axis] / self.cells[axis].to(F64) for axis in AXES)
        self._density = Vector(1 / size for size in self.cell_size)

    def cell(self, axis: int, coordinate: Value) -> Value:
        scaled = (coordinate + self.size[axis] / 2) * self._density[axis]
        return scaled.clamp(0, (self.cells[axis] - 1).to(F64)).to(I32)

    def column_start(self, along_x: Value, along_y: Value) -> Value:
        return (along_x * self.cells.y + along_y) * (self.cells.z + 1)


def largest_group_radius() -> Value:
    radius = Variable(0.0, F64)
    for owner in loop(0, threads()):
        radius.set(_extremes[owner, 6].at_least(radius))
    return radius.at_most(scalar("cutoff") * 4)  # only an exploding group is larger


def capacities(atoms: int, lanes: int) -> tuple[int, int, int]:
    """The most columns along an axis, clusters and cells that any configuration can need."""
    side = math.isqrt(atoms // lanes) + 1
    return side, atoms // lanes + side**2 + 1, 4 * LAYERS_PER_CLUSTER * side**2


def locate_groups() -> None:
    """Finds each group's centre and image, and keeps the configuration that the list is for."""
    box, anchors = Box(), Array("group_anchors", I32, None)
    kept = Array("x_at_search", F64, 3, None)
    low, high = ([Variable(sign * math.inf, F64) for _ in AXES] for sign in (1, -1))
    widest = Variable(0.0, F64)
    for group in loop(*share(anchors.extent(0))):
        first, total = group_bounds[group], Vector.accumulator(F64)
        for atom in loop(first, group_bounds[group + 1]):
            for axis in AXES:
                kept[axis, atom] = positions[axis, atom]
        for atom in loop(first, first + anchors[group]):
            total.set(total + Vector(positions[axis, atom] for axis in AXES))
        centre = total * (1 / anchors[group].to(F64))
        for atom in loop(first, group_bounds[group + 1]):
            arm = Vector(positions[axis, atom] for axis in AXES) - centre
            widest.set(arm.dot(arm).at_least(widest))
        with when(~(centre.dot(centre) < _FURTHEST**2)):
            halt(Reason.ATOM_ESCAPED, first)
        centre, images = box.reduce(Vector(part.clamp(-_FURTHEST, _FURTHEST) for part in centre))
        for axis in AXES:
            group_centres[axis, group] = centre[axis]
            group_images[axis, group] = images[axis].to(I32)
            low[axis].set(low[axis].at_most(centre[axis]))
            high[axis].set(high[axis].at_least(centre[axis]))
    for at, extreme in enumerate([*low, *high, widest.sqrt()]):
        _extremes[thread(), at] = extreme

    with when(thread().equals(0)):
        for at in range(9):
            Array("box_at_search", F64, 9, 1)[at, 0] = box.rows[at // 3][at % 3]
        for edge in box.neighbours():
            is_wide = (edge.dot(edge).sqrt() > scalar("narrowest_box")) & (box.volume > 1e-6)
            with when(scalar("periodic").differs(0) & ~is_wide):
                halt(Reason.BOX_TOO_SMALL)


def sort_groups(lanes: int) -> None:
    """A counting sort. It is a small part of the search, and one thread does it."""
    with when(thread().equals(0)):
        _lay_out_grid(lanes)
        grid, groups = Grid(), group_cells.extent(0)
        columns, layers = grid.cells.x * grid.cells.y, grid.cells.z
        for cell in loop(0, columns * (layers + 1)):
            cell_slots[cell] = 0
        for group in loop(0, groups):
            x, y, z = (
                grid.cell(axis, group_centres[axis, group] - grid.middle[axis]) for axis in AXES
            )
            group_cells[group] = cell = grid.column_start(x, y) + z
            cell_slots[cell] += group_bounds[group + 1] - group_bounds[group]

        # Each cell first marks its end, and is then filled backwards until it marks its start.
        slots = Variable(0, I32)
        for column in loop(0, columns):
            for cell in loop(column * (layers + 1), (column + 1) * (layers + 1)):
                slots += cell_slots[cell]
                cell_slots[cell] = slots
            slot_atoms[Lanes(slots.get(), lanes)] = -1
            slots.set((slots + (lanes - 1)) // lanes * lanes)
        cluster_count[0] = slots // lanes
        for done in loop(0, groups):
            group = groups - 1 - done
            first, stop, cell = group_bounds[group], group_bounds[group + 1], group_cells[group]
            cell_slots[cell] = start = cell_slots[cell] - (stop - first)
            for atom in loop(first, stop):
                slot_atoms[start + atom - first] = atom
                atom_slots[atom] = start + atom - first


def _lay_out_grid(lanes: int) -> None:
    """Columns as wide as a cluster is high, over the box or, in vacuum, over the atoms."""
    box, sizes = Box(), []
    for axis in AXES:
        low, high = Variable(math.inf, F64), Variable(-math.inf, F64)
        for owner in loop(0, threads()):
            low.set(low.at_most(_extremes[owner, axis]))
            high.set(high.at_least(_extremes[owner, 3 + axis]))
        periodic = box.heights[axis] > 0
        sizes.append(select(periodic, box.heights[axis], (high - low).at_least(0.1)))
        _geometry[0, axis], _geometry[1, axis] = select(periodic, 0, (low + high) / 2), sizes[-1]

    volume_of_cluster = sizes[0] * sizes[1] * sizes[2] * lanes / atom_slots.extent(0).to(F64)
    # In a mostly empty box the mean density says little about the places where the atoms are.
    width = elementary.exp(elementary.log(volume_of_cluster) / 3).at_most(scalar("cutoff"))
    across = [(size / width).round().clamp(1, scalar("most_columns")).to(I32) for size in sizes[:2]]
    most_layers = cell_slots.extent(0) // (across[0] * across[1]) - 1
    layers = (sizes[2] / width * LAYERS_PER_CLUSTER).clamp(1, most_layers.to(F64)).to(I32)
    for axis, count in enumerate([*across, layers]):
        _cells[axis] = count
