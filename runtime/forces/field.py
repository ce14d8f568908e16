"""All the terms of a system, as kernel calls that set `f` and `virial` from `x` and `box`."""

from dataclasses import dataclass

import numpy as np

from mdl.compiler.embedded import F64
from mdl.compiler.kernels import recipe
from mdl.compiler.library import Library
from mdl.compiler.stepping.schedule import REPORTING
from mdl.dsl.graph import ZERO
from mdl.dsl.terms import Term
from mdl.runtime.engine.plan import Call, Plan
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.forces.energies import Energies
from mdl.runtime.forces.listed import ListedForce
from mdl.runtime.forces.pairs import PairForce
from mdl.runtime.forces.reduction import VIRIAL_PARTS, reduce_forces
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.connectivity import made_whole
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, System
from mdl.runtime.pairlist.pairlist import SEARCH_DUE


@dataclass(frozen=True)
class Evaluation:
    energies: Energies
    forces: Floats
    virial: Floats  # -1/2 sum of position (x) force, without constraints


class ForceField:
    def __init__(
        self,
        workspace: Workspace,
        system: System,
        start: Configuration,
        settings: Settings,
        library: Library,
    ) -> None:
        self.workspace, self.system = workspace, system
        atoms = len(system.atoms)
        for name, shape in {
            "x": (3, atoms),
            "f": (3, atoms),
            "box": (9, 1),
            "virial": (9, 1),
        }.items():
            workspace.zeros(name, shape)
        workspace.zeros("thread_forces", (workspace.threads, 3, atoms))
        for name in VIRIAL_PARTS:
            workspace.per_thread(name)
        for name, value in (
            ("lambda", settings.lambda_),
            ("time", settings.start_time),
            ("periodic", 0),
        ):
            workspace.scalar(name, value)
        workspace.flag(SEARCH_DUE)
        workspace.flag(REPORTING)
        self.place(start)
        whole = Configuration(self.positions, None, self.box)

        def term(name: str) -> Term:
            spec = library[name]
            assert isinstance(spec, Term)
            return spec

        self.listed = [
            ListedForce(workspace, system, use, term(use.spec))
            for use in system.listed_terms
            if len(use.atoms)
        ]
        specs = [term(use.spec) for use in system.pair_terms]
        self.pairs = PairForce(workspace, system, specs, settings.search, whole) if specs else None
        self._parts: list[PairForce | ListedForce] = [*filter(None, [self.pairs]), *self.listed]
        self._evaluation: Plan | None = None

    def place(self, configuration: Configuration) -> None:
        box = configuration.box
        self.workspace["x"][:] = made_whole(self.system, configuration.positions, box).T
        self.workspace["box"][:] = 0 if box is None else box.reshape(9, 1)
        self.workspace["periodic"][:] = box is not None

    @property
    def positions(self) -> Floats:
        return np.array(self.workspace["x"].T, order="C")

    @property
    def box(self) -> Floats | None:
        return self.workspace["box"].reshape(3, 3).copy() if self.workspace["periodic"] else None

    @property
    def depends_on_lambda(self) -> bool:
        terms = [each.derived for each in self.listed] + [
            *(self.pairs.tables.terms if self.pairs else ())
        ]
        return any(term.dvdl is not ZERO for term in terms)

    def search_calls(self) -> list[Call]:
        return self.pairs.search_calls() if self.pairs else []

    def calls(self) -> list[Call]:
        """Threads meet after the last term, and not between terms, so their loads even out."""
        terms = [call for part in self._parts for call in part.force_calls()]
        terms += [call for part in self._parts for call in part.energy_calls()]
        tiling, lanes = self.pairs.tiling if self.pairs else None, self.workspace.target.lanes(F64)
        reduction = Call(recipe(reduce_forces, tiling, lanes), "force reduction")
        return [*self.search_calls(), *terms, Call(recipe(meet), "waiting"), reduction]

    def plan(self, calls: list[Call]) -> Plan:
        return Plan(self.workspace, calls, self.pairs.list.grow if self.pairs else None)

    def take_energies(self) -> Energies:
        """The energies of the one evaluation since the last call that had `reporting` set."""
        energies = Energies()
        for part in reversed(self._parts):
            part.add_energies(energies)
        labels = [use.label for use in self.system.listed_terms]
        labels += [use.label for use in self.system.pair_terms]
        energies.by_groups = {
            label: energies.by_groups[label] for label in labels if label in energies.by_groups
        }
        return energies

    def evaluate(self) -> Evaluation:
        """With a new pair list, at the positions as they stand."""
        self._evaluation = self._evaluation or self.plan(self.calls())
        self.workspace[SEARCH_DUE][:] = self.workspace[REPORTING][:] = 1
        try:
            self._evaluation.run()
        finally:
            energies = self.take_energies()
        virial = self.workspace["virial"].reshape(3, 3).copy()
        return Evaluation(energies, np.array(self.workspace["f"].T, order="C"), virial)


def meet() -> None:
    """An empty kernel, for the sake of the barrier after it."""
