"""Copies what the search and the pair loop need of each atom into the order of the slots."""

from collections.abc import Iterator

from mdl.compiler.embedded import I32, Array, Lanes, Value, Vector, loop, select, share
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.templates.common import Box, positions
from mdl.compiler.templates.tiles import Tiling, cluster_count, slot_groups, slot_types
from mdl.runtime.pairlist.grid import Grid, group_centres, group_images, slot_atoms

_NOWHERE = 1e7  # where padding is, and thus never within the cut-off

atom_properties = Array("atom_properties", I32, None, 4)  # cut-off group, type, energy group, shape
slot_shapes = Array("slot_shapes", I32, None)  # of the block that starts here, or else -1
_slot_images = Array("slot_images", I32, None, 3, None)


def slot_centres(tiling: Tiling) -> Array:
    return Array("slot_centres", tiling.real, None, 3, tiling.lanes)


def _own_clusters(tiling: Tiling) -> Iterator[tuple[Value, Lanes, Value]]:
    """Each cluster with its slots and atoms. Padding repeats the first atom, which always exists."""
    for cluster in loop(*share(cluster_count[0])):
        slots = Lanes(cluster * tiling.lanes, tiling.lanes)
        atoms = slot_atoms[slots]
        yield cluster, slots, select(atoms < 0, atoms.lane(0), atoms)


def fill_slots(tiling: Tiling) -> None:
    """What stays the same until the next search."""
    grid, lanes = Grid(), Lanes(0, tiling.lanes)
    fields = Array("atom_fields", tiling.real, tiling.fields - 3, None)
    copies = [tiling.sites, Array("sites_at_search", tiling.real, *tiling.sites.buffer.extents)]
    for cluster, slots, atoms in _own_clusters(tiling):
        is_padding = slot_atoms[slots] < 0
        groups = atom_properties[atoms, 0]
        slot_types[slots] = atom_properties[atoms, 1]
        slot_groups[slots] = atom_properties[atoms, 2]
        slot_shapes[slots] = select(is_padding, -1, atom_properties[atoms, 3])
        for axis in AXES:
            centre = (group_centres[axis, groups] - grid.middle[axis]).to(tiling.real)
            slot_centres(tiling)[cluster, axis, lanes] = select(is_padding, _NOWHERE, centre)
            _slot_images[cluster, axis, lanes] = group_images[axis, groups]
        for field in range(3, tiling.fields):
            for sites in copies:
                sites[cluster, field, lanes] = fields[field - 3, atoms]


def spread_columns(tiling: Tiling, columns: tuple[int, ...]) -> None:
    """For each type that a block's atom may have, its parameters with the atom in each slot."""
    by_types = Array("by_types", tiling.real, None, None, None)
    spread = Array("by_type_and_slot", tiling.real, None, None, len(columns), tiling.lanes)
    needed = Array("types_with_columns", I32, None)
    for at in loop(0, needed.extent(0)):
        for cluster in loop(*share(cluster_count[0])):
            types = slot_types[Lanes(cluster * tiling.lanes, tiling.lanes)]
            for place, column in enumerate(columns):
                values = by_types[column, needed[at], types]
                spread[needed[at], cluster, place, Lanes(0, tiling.lanes)] = values


def pack_positions(tiling: Tiling) -> None:
    """Each group stays in the image that it had at the search."""
    grid, box, lanes = Grid(), Box(), Lanes(0, tiling.lanes)
    for cluster, slots, atoms in _own_clusters(tiling):
        shift = box.translation(Vector(_slot_images[cluster, axis, lanes] for axis in AXES))
        for axis in AXES:
            position = positions[axis, atoms] - shift[axis] - grid.middle[axis]
            tiling.sites[cluster, axis, lanes] = select(
                slot_atoms[slots] < 0, _NOWHERE, position.to(tiling.real)
            )
