"""The pair terms of a system with their pair list, ready to run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdl.compiler.embedded import F32
from mdl.compiler.fitting import with_fitted_slope
from mdl.compiler.kernels import recipe
from mdl.compiler.templates.pair_energies import pair_energies
from mdl.compiler.templates.pair_forces import pair_forces
from mdl.compiler.templates.pairs import PairLoop
from mdl.compiler.templates.tiles import BATCH, BLOCK_ROWS, tiling_for
from mdl.dsl import graph
from mdl.dsl.terms import Term
from mdl.runtime.engine.plan import Call
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.forces.energies import Energies
from mdl.runtime.forces.pair_tables import tabulate
from mdl.runtime.model.arrays import Flags
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, System
from mdl.runtime.pairlist.blocks import find_blocks
from mdl.runtime.pairlist.buffer import with_buffer
from mdl.runtime.pairlist.pairlist import SEARCH_DUE, PairList
from mdl.runtime.pairlist.reach import short_lattice_vectors
from mdl.runtime.pairlist.slots import spread_columns


class PairForce:
    def __init__(
        self,
        workspace: Workspace,
        system: System,
        specs: Sequence[Term],
        settings: Settings,
        start: Configuration,
    ) -> None:
        self._workspace, self.uses, search = workspace, system.pair_terms, settings.search
        cutoff = search.cutoff if search.by == "buffer" else None
        self.tables = tables = tabulate(system, specs, cutoff)
        blocks = find_blocks(system, tables.nonzero)
        self.tiling = tiling = tiling_for(workspace.target, len(tables.fields))
        self.search = search = with_buffer(system, settings, start, tables, tiling.lanes)
        terms = tables.terms
        if cutoff is not None and tiling.real == F32:
            terms = tuple(with_fitted_slope(term, cutoff) for term in terms)
        loop = PairLoop(terms, tuple(tables.fields), blocks.shapes, tiling, cutoff=cutoff)
        self._loop, self._outer_loop = (
            replace(loop, wrapped=short_lattice_vectors(system, start, search, reach))
            for reach in (search.inner_cutoff or search.cutoff, search.cutoff)
        )
        self.list = PairList(workspace, system, search, tiling, blocks, tables.types)
        self._allocate(system, blocks.active)

    def _allocate(self, system: System, active: Flags) -> None:
        workspace, tables, tiling = self._workspace, self.tables, self.tiling
        real, clusters = tiling.real.numpy_name, self.list.cluster_capacity
        workspace.put(
            "atom_fields", np.reshape([*tables.fields.values()], (-1, len(system.atoms))), real
        )
        workspace.put("by_types", tables.columns, real)
        workspace.put("table", tables.table, real)
        has_columns = [
            any(source.kind == "column" for source in graph.inputs(term.slopes))
            for term in tables.terms
        ]
        workspace.put(
            "types_with_columns",
            np.unique(tables.types[active[:, has_columns].any(axis=1)]),
            np.int32,
        )
        spread = (tables.types.max() + 1, clusters, len(self._loop.force_columns), tiling.lanes)
        workspace.zeros("by_type_and_slot", spread, real)
        for prefix in self.list.prefixes:
            workspace.zeros(f"{prefix}forces", (workspace.threads, clusters, 3, tiling.lanes), real)
        for name in "batch_values", "batch_ahead":
            workspace.zeros(name, (workspace.threads, BATCH, BLOCK_ROWS, tiling.lanes), real)
        groups = system.energy_group_count
        workspace.zeros(
            "pair_energies", (workspace.threads, len(self.uses) + 1, groups, groups, tiling.lanes)
        )

    def search_calls(self) -> list[Call]:
        """A new list, and the forces of the outer range, which last until the next one."""
        spread = recipe(spread_columns, self.tiling, tuple(self._loop.force_columns))
        calls = [*self.list.search_calls(), Call(spread, "pair search", guard=SEARCH_DUE)]
        if self.list.twin_range:
            outer = recipe(pair_forces, self._outer_loop, False)
            calls.append(Call(outer, "outer pair forces", self.list.outer_bindings, SEARCH_DUE))
        return calls

    def force_calls(self) -> list[Call]:
        inner = recipe(pair_forces, self._loop, self.list.twin_range)
        return [
            self.list.pack_call(),
            Call(inner, "pair forces", {"virial": "pair_virial"}, barrier=False),
        ]

    def energy_calls(self, guard: str | None) -> list[Call]:
        lists = [(self._loop, {}), (self._outer_loop, self.list.outer_bindings)]
        return [
            Call(
                recipe(pair_energies, loop, not bindings),
                "energies",
                {**bindings, "energies": "pair_energies"},
                guard,
                barrier=False,
            )
            for loop, bindings in lists[: 1 + self.list.twin_range]
        ]

    def add_energies(self, energies: Energies) -> None:
        *terms, dvdl = self._workspace["pair_energies"].sum(axis=(0, -1))
        for use, matrix in zip(self.uses, terms, strict=True):
            energies.add(use.label, matrix, is_pair=True)
        energies.dvdl += float(dvdl.sum())
