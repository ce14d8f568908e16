"""A term on a list of atom tuples, ready to run."""

import numpy as np

from mdl.compiler.derivatives import derive_listed
from mdl.compiler.embedded import F64
from mdl.compiler.interpreters import on_arrays
from mdl.compiler.kernels import recipe
from mdl.compiler.stepping.schedule import REPORTING
from mdl.compiler.templates.listed import listed_energies, listed_forces
from mdl.dsl.graph import Input
from mdl.dsl.terms import Term
from mdl.runtime.engine.plan import Call
from mdl.runtime.engine.workspace import Workspace, aligned_zeros, padded
from mdl.runtime.forces.binding import bind
from mdl.runtime.forces.energies import Energies
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import ListedTerm, System


class ListedForce:
    def __init__(self, workspace: Workspace, system: System, use: ListedTerm, spec: Term) -> None:
        self.use, self.spec = use, spec
        bound = bind(spec, use.parameters, system.atoms)
        self.derived = derive_listed(bound.energy)

        def read(source: Input) -> Floats:
            values = bound.values(source)
            return values if source.kind == "parameter" else values[use.atoms[:, source.index[0]]]

        count, self._lanes = len(use.atoms), workspace.target.lanes(F64)
        values = on_arrays(self.derived.columns, read)
        self.columns = np.zeros((len(self.derived.columns), count))
        for row, node in zip(self.columns, self.derived.columns, strict=True):
            row[:] = values[node]
        atoms = padded(use.atoms.T, self._lanes, np.int32)
        self._results = aligned_zeros((2, atoms.shape[1]), np.float64)
        self._bindings = {
            "atoms": atoms,
            "count": np.array([count], np.int32),
            "columns": padded(self.columns, self._lanes, np.float64),
            "energies": self._results,
        }
        self._groups = len(system.energy_groups)
        groups = system.energy_groups.of_atom[use.atoms]
        self._group_pairs = groups[:, 0] * self._groups + groups[:, 1 if spec.is_pair else 0]

    def force_calls(self) -> list[Call]:
        forces = recipe(listed_forces, self.derived, self._lanes)
        calls = [Call(forces, "listed forces", self._bindings, barrier=False)]
        return calls if self.derived.gradient else []

    def energy_calls(self) -> list[Call]:
        energies = recipe(listed_energies, self.derived, self._lanes)
        return [Call(energies, "energies", self._bindings, REPORTING, barrier=False)]

    def add_energies(self, energies: Energies) -> None:
        each, dvdl = self._results[:, : len(self._group_pairs)]
        sums = np.bincount(self._group_pairs, each, self._groups**2).astype(float)
        energies.add(self.use.label, sums.reshape(self._groups, -1), self.spec.is_pair)
        energies.dvdl += float(dvdl.sum())
