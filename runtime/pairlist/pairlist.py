"""Owns a pair list's arrays, and says which kernels keep it up to date."""

import numpy as np

from mdl.compiler.kernels import recipe
from mdl.compiler.templates.tiles import BATCH, BLOCK_ROWS, Head, Tiling
from mdl.runtime.engine.plan import Call
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.model.arrays import Ints
from mdl.runtime.model.connectivity import neighbour_table
from mdl.runtime.model.settings import PairSearch
from mdl.runtime.model.system import System
from mdl.runtime.pairlist.blocks import Blocks
from mdl.runtime.pairlist.grid import capacities, locate_groups, sort_groups
from mdl.runtime.pairlist.search import NOTED_AT_ONCE, Criterion, search_pairs
from mdl.runtime.pairlist.slots import fill_slots, pack_positions

SEARCH_DUE = "search_due"
AT_SEARCH = {"x": "x_at_search", "box": "box_at_search", "sites": "sites_at_search"}
_LIST_ARRAYS = ("heads", "clusters", "masks", "lengths")
_HEADROOM = 1.25


class PairList:
    def __init__(
        self,
        workspace: Workspace,
        system: System,
        search: PairSearch,
        tiling: Tiling,
        blocks: Blocks,
        types: Ints,
    ) -> None:
        self._workspace, self._tiling = workspace, tiling
        inner = search.cutoff if search.inner_cutoff is None else search.inner_cutoff
        self.twin_range = inner < search.cutoff
        self.prefixes = ("", "outer_") if self.twin_range else ("",)
        self._criterion = Criterion(search.by, self.twin_range, search.cells != (1, 1, 1))
        workspace.scalar("cutoff", search.cutoff + (search.buffer or 0))
        workspace.scalar("narrowest_box", 2 * search.cutoff / max(search.cells))
        workspace.scalar("inner_cutoff", inner)

        atoms, groups = len(system.atoms), system.cutoff_groups.groups
        starts, partners = neighbour_table(atoms, system.exclusions)
        properties = [groups.of_atom, types, system.energy_groups, blocks.shape_of_atom]
        for name, values in {
            "group_bounds": groups.bounds,
            "group_anchors": system.cutoff_groups.anchors,
            "atom_properties": np.transpose(properties),
            "shape_rows": np.array([len(shape) for shape in blocks.shapes]),
            "exclusion_starts": starts,
            "exclusion_partners": partners,
        }.items():
            workspace.put(name, values, np.int32)
        self._allocate(atoms, len(groups))

    def _allocate(self, atoms: int, groups: int) -> None:
        workspace, tiling = self._workspace, self._tiling
        side, self.cluster_capacity, cells = capacities(atoms, tiling.lanes)
        clusters, lanes = self.cluster_capacity, tiling.lanes
        workspace.scalar("most_columns", side)
        workspace.per_thread("extremes")
        shape: tuple[int, ...]
        for name, shape in {
            "x_at_search": (3, atoms),
            "box_at_search": (9, 1),
            "group_centres": (3, groups),
            "grid_geometry": (2, 3),
        }.items():
            workspace.zeros(name, shape)
        for name, shape in {
            "group_images": (3, groups),
            "group_cells": (groups,),
            "grid_cells": (3,),
            "cell_slots": (cells,),
            "cluster_count": (1,),
            "atom_slots": (atoms,),
            "slot_images": (clusters, 3, lanes),
            **{
                f"slot_{each}": (clusters * lanes,)
                for each in ("atoms", "types", "groups", "shapes")
            },
        }.items():
            workspace.zeros(name, shape, np.int32)
        for name, fields in (
            ("slot_centres", 3),
            ("sites", tiling.fields),
            ("sites_at_search", tiling.fields),
        ):
            workspace.zeros(name, (clusters, fields, lanes), tiling.real.numpy_name)
        workspace.zeros("left_out", (workspace.threads, clusters), tiling.mask.numpy_name)
        workspace.zeros("offered_masks", (workspace.threads, 2, BATCH), tiling.mask.numpy_name)
        workspace.zeros("nearby_runs", (workspace.threads, 2, side**2 + NOTED_AT_ONCE), np.int32)
        workspace.zeros("nearby", (workspace.threads, clusters + 2 * NOTED_AT_ONCE), np.int32)
        for prefix in self.prefixes:
            workspace.per_thread(f"{prefix}lengths", np.int32)
        self.grow()

    def grow(self) -> None:
        """Makes room for what the last search found, and some more."""
        workspace = self._workspace
        for prefix in self.prefixes:
            needed = workspace[f"{prefix}lengths"][:, :2].max(axis=0)
            heads, tiles = (int(count * _HEADROOM) + 64 for count in needed)
            workspace.zeros(f"{prefix}heads", (workspace.threads, heads, Head.SIZE), np.int32)
            workspace.zeros(f"{prefix}clusters", (workspace.threads, tiles), np.int32)
            workspace.zeros(
                f"{prefix}masks", (workspace.threads, tiles), self._tiling.mask.numpy_name
            )

    def search_calls(self) -> list[Call]:
        tiling = self._tiling
        recipes = [
            recipe(locate_groups),
            recipe(sort_groups, tiling.lanes),
            recipe(fill_slots, tiling),
        ]
        calls = [Call(each, "pair search", guard=SEARCH_DUE) for each in recipes]
        on_kept = recipe(pack_positions, tiling), recipe(search_pairs, tiling, self._criterion)
        return calls + [Call(each, "pair search", AT_SEARCH, SEARCH_DUE) for each in on_kept]

    def pack_call(self) -> Call:
        return Call(recipe(pack_positions, self._tiling), "pair forces")

    @property
    def outer_bindings(self) -> dict[str, str]:
        """Points a pair loop at the outer list, and at the configuration that it was made for."""
        return AT_SEARCH | {name: f"outer_{name}" for name in (*_LIST_ARRAYS, "forces", "virial")}

    def pairs(self, prefix: str = "", of_atom: int | None = None) -> Ints:
        """The listed pairs as atoms: all of them, or those of one atom. It is slow."""
        workspace, lanes = self._workspace, self._tiling.lanes
        found = []
        for owner in range(workspace.threads):
            heads, clusters, masks, lengths = (
                workspace[prefix + name][owner] for name in _LIST_ARRAYS
            )
            heads, clusters, masks = (
                heads[: lengths[0]],
                clusters[: lengths[1]],
                masks[: lengths[1]],
            )
            slots = np.repeat(
                heads[:, Head.SLOT], heads[:, Head.END_TILE] - heads[:, Head.FIRST_TILE]
            )
            if of_atom is not None:
                own = workspace["atom_slots"][of_atom]
                near = (clusters == own // lanes) | (abs(slots - own) < BLOCK_ROWS)
                slots, clusters, masks = slots[near], clusters[near], masks[near]
            tile, bit = np.nonzero(masks[:, None] >> np.arange(BLOCK_ROWS * lanes) & 1)
            found.append(
                np.stack([slots[tile] + bit // lanes, clusters[tile] * lanes + bit % lanes], 1)
            )
        pairs: Ints = workspace["slot_atoms"][np.concatenate(found)].astype(np.int64)
        return pairs if of_atom is None else pairs[(pairs == of_atom).any(axis=1)]
