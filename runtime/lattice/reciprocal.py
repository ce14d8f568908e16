"""The part of a lattice sum that runs over wave vectors, ready to run."""

from dataclasses import replace

import numpy as np

from mdl.compiler.embedded import F64
from mdl.compiler.kernels import Recipe, recipe
from mdl.runtime.engine.plan import Call, Plan
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.errors import InputError
from mdl.runtime.forces.energies import Energies
from mdl.runtime.forces.pairs import PairForce
from mdl.runtime.lattice import influence, transforms
from mdl.runtime.lattice.axes import first_point
from mdl.runtime.lattice.ewald import ewald_sum
from mdl.runtime.lattice.fftw import plans_for
from mdl.runtime.lattice.mesh import (
    ROW_ALIGNMENT,
    Mesh,
    fill_slot_charges,
    gather_forces,
    spread_charges,
)
from mdl.runtime.lattice.self_energy import self_energy_errors
from mdl.runtime.lattice.tables import InfluenceTables
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import LatticeSum, System
from mdl.runtime.pairlist.pairlist import SEARCH_DUE


class ReciprocalForce:
    def __init__(
        self, workspace: Workspace, system: System, lattice: LatticeSum, pairs: PairForce
    ) -> None:
        self._workspace, self._system, self._lattice, self._tiling = (
            workspace,
            system,
            lattice,
            pairs.tiling,
        )
        settings, tiling, threads = lattice.settings, pairs.tiling, workspace.threads
        self.tables = InfluenceTables(workspace, lattice)
        self.tables.optimise_for(workspace["box"])
        if (error := self.tables.force_error(system.atoms.charges)) > settings.largest_error:
            raise InputError(
                f"the estimated force error of the mesh is {error:.3g} kJ/mol/nm, "
                f"and only {settings.largest_error:g} is allowed",
                hint="use more mesh points, a higher order or wider charges",
            )

        fields = 3 if lattice.method == "p3m" else 1
        self._mesh = Mesh(tiling, settings.points, settings.order, first_point(lattice), fields)
        self._real = F64 if lattice.method == "ewald" else tiling.real
        ny, nx, length = self.tables.shape
        workspace.zeros("structure", (ny, nx, 2 * length), self._real.numpy_name)
        workspace.zeros("mesh_factors", (fields, ny, nx, 2 * length), self._real.numpy_name)
        workspace.put("atom_charges", system.atoms.charges, tiling.real.numpy_name)
        workspace.zeros(
            "slot_charges", (pairs.list.cluster_capacity, tiling.lanes), tiling.real.numpy_name
        )
        workspace.per_thread("reciprocal_energy")
        if lattice.method == "ewald":
            workspace.zeros("phases", (threads, pairs.list.cluster_capacity, 4, tiling.lanes))
        else:
            self._allocate_mesh()
        again = [
            Call(each, "energies", {"box": "influence_box"}) for each in self._to_structure(False)
        ]
        self._structure_only = Plan(
            workspace,
            [Call(recipe(fill_slot_charges, tiling), "energies"), *again]
            if system.energy_group_count > 1
            else [],
        )

    def _allocate_mesh(self) -> None:
        workspace, mesh, threads = self._workspace, self._mesh, self._workspace.threads
        nx, _, length = spectrum = transforms.spectrum_shape(mesh)
        for name, shape in {
            "mesh_charges": (threads, nx, *mesh.plane),
            "mesh_results": (mesh.fields, nx, *mesh.plane),
            "plane": (threads, *mesh.plane),
            "spectra": (mesh.fields, *spectrum),
            "half_done": (threads, *spectrum[1:]),
            "slab": (threads, nx, length),
            "stencil_places": (threads, 16, mesh.tiling.lanes),
        }.items():
            workspace.zeros(name, tuple(shape), self._real.numpy_name)
        workspace.zeros("stencil_cells", (threads, 16, mesh.tiling.lanes), np.int32)
        workspace.zeros("touched_planes", (threads, nx + ROW_ALIGNMENT), np.int32)
        workspace.put("fft_plans", plans_for(mesh)[0], np.int64)

    def _to_structure(self, with_forces: bool) -> list[Recipe]:
        if self._lattice.method == "ewald":
            return [recipe(ewald_sum, self._tiling, with_forces)]
        forward = (
            recipe(spread_charges, self._mesh),
            recipe(transforms.transform_planes, self._mesh),
        )
        return [*forward, recipe(transforms.transform_lines, self._mesh, with_forces)]

    def search_calls(self) -> list[Call]:
        return [Call(recipe(fill_slot_charges, self._tiling), "pair search", guard=SEARCH_DUE)]

    def opening_call(self) -> Call:
        """The threads must meet between this and `calls`."""
        return Call(recipe(influence.decide_on_influence), "mesh set-up", barrier=False)

    def calls(self, energy_guard: str | None) -> list[Call]:
        mesh, lanes = self._mesh, self._workspace.target.lanes(F64)
        update = recipe(influence.update_influence, self._real, mesh.fields, lanes)
        calls = [
            replace(self.tables.optimise, guard=influence.OPTIMISE, barrier=False),
            Call(update, "mesh set-up", guard=influence.UPDATE, barrier=False),
        ]
        sections = (
            ["Ewald sum"] if self._lattice.method == "ewald" else ["mesh spreading", "FFT", "FFT"]
        )
        calls += [
            Call(each, section)
            for each, section in zip(self._to_structure(True), sections, strict=True)
        ]
        energy = recipe(influence.reciprocal_energy, self._real, lanes)
        calls.append(Call(energy, "energies", guard=energy_guard, barrier=False))
        if self._lattice.method != "ewald":
            calls.append(Call(recipe(transforms.transform_planes_back, mesh), "FFT"))
            calls.append(Call(recipe(gather_forces, mesh), "mesh gathering", barrier=False))
        return calls

    def add_energies(self, energies: Energies) -> None:
        groups, count = self._system.energy_groups, self._system.energy_group_count
        matrix = (
            self._by_groups()
            if count > 1
            else self._workspace["reciprocal_energy"][:, :1].sum(0, keepdims=True)
        )
        if self._lattice.settings.self_correction != "none":
            errors = self_energy_errors(self._lattice, self._workspace, self._system.atoms.charges)
            matrix = matrix - np.diag(np.bincount(groups, errors, count))
        energies.add(self._lattice.label, matrix, is_pair=True)

    def _by_groups(self) -> Floats:
        """The sum is done again for each group's charges alone, and the results are crossed."""
        workspace, system, factors = self._workspace, self._system, []
        for group in [*range(system.energy_group_count), None]:
            workspace["atom_charges"][:] = system.atoms.charges * (
                group is None or system.energy_groups == group
            )
            self._structure_only.run()
            factors.append(workspace["structure"].astype(float).ravel())
        multiplicity = workspace["axis_tables"][2, influence.MULTIPLICITY, : self.tables.shape[2]]
        weights, found = np.repeat(workspace["influence"] * multiplicity, 2), np.array(factors[:-1])
        return np.asarray(found * weights @ found.T / 2)
