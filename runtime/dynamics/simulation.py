"""A system in motion."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mdl.compiler.kernels import recipe
from mdl.compiler.library import Library
from mdl.compiler.stepping.schedule import REPORTING
from mdl.compiler.target import Target
from mdl.dsl.diagnostics import SpecError
from mdl.runtime.constraints.solvers import Solvers
from mdl.runtime.dynamics import protocol
from mdl.runtime.dynamics.clock import begin_step, end_step
from mdl.runtime.dynamics.domains import set_up_domains
from mdl.runtime.dynamics.stepper import Stepper
from mdl.runtime.engine.plan import Call
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.forces.diagnosis import explaining, require_finite
from mdl.runtime.forces.energies import Energies
from mdl.runtime.forces.field import ForceField
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, System


@dataclass(frozen=True)
class Sample:
    step: int
    time: float
    energies: Energies
    reports: dict[str, tuple[float, str]]  # from the integrator and its couplings, with units


class Simulation:
    def __init__(
        self,
        system: System,
        configuration: Configuration,
        settings: Settings,
        library: Library,
        target: Target,
        threads: int,
    ) -> None:
        self.system, self.settings = system, settings
        self._workspace = workspace = Workspace(target, threads)
        self.field = field = ForceField(workspace, system, configuration, settings, library)
        velocities = workspace.zeros("v", workspace["x"].shape)
        velocities.T[:] = 0 if configuration.velocities is None else configuration.velocities
        workspace.scalar("step", 0)
        workspace.scalar("start_time", settings.start_time)
        workspace.scalar("search_every", settings.search.every)
        sizes, solvers = set_up_domains(workspace, system, settings), Solvers(system, target)

        uses = [settings.integrator, *protocol.couplings(settings, configuration.box is not None)]
        self._stepper = Stepper(uses, library, field, solvers, sizes)
        if not self._stepper.evaluates_forces:
            integrator = self._stepper.programs[0]
            message = f"`{integrator.name}` never evaluates the forces"
            raise SpecError(message, integrator.span, hint="write `forces` before it reads `f`")
        self._begin = Call(recipe(begin_step), "integrator")
        end = Call(recipe(end_step), "integrator")
        self.plan = field.plan([self._begin, *self._stepper.calls, end])
        steppers = [
            Stepper([use], library, field, solvers, sizes)
            for use in protocol.preparations(settings)
        ]
        self._preparation = field.plan([call for each in steppers for call in each.calls])

    @property
    def step(self) -> int:
        return int(self._workspace["step"][0, 0])

    @property
    def time(self) -> float:
        return self.settings.start_time + self.step * self.settings.timestep

    @property
    def configuration(self) -> Configuration:
        velocities = np.array(self._workspace["v"].T, order="C")
        return Configuration(self.field.positions, velocities, self.field.box)

    def prepare(self) -> None:
        """Draws velocities and applies the constraints, if the settings ask for it."""
        with explaining(self.field, lambda: self.step):
            self._preparation.run()

    def advance(self, steps: int) -> None:
        with explaining(self.field, lambda: self.step):
            self.plan.run(steps)

    def advance_and_sample(self) -> Sample:
        """Takes one step, and gives the energies of the configuration that it started from."""
        step, time = self.step, self.time
        self._workspace[REPORTING][:] = 1
        self.advance(1)
        self._workspace[REPORTING][:] = 0
        energies = self.field.take_energies()
        require_finite(energies, self.field, step)
        return Sample(step, time, energies, self._stepper.reports())

    def state(self) -> dict[str, Floats]:
        """All that the next steps depend on, besides the inputs."""
        variables = self._stepper.linked.variables.values()
        names = ["step", *(each.name for each in variables if each.lifetime == "state")]
        names += ["x_at_search", "box_at_search"] if self.field.pairs else []
        return {name: self._workspace[name].copy() for name in names}

    def restore(self, state: Mapping[str, Floats]) -> None:
        """The pair list and the outer forces are made again, from the configuration they were for."""
        workspace, step = self._workspace, int(state["step"][0, 0])
        if self.field.pairs and (age := step % self.settings.search.every):
            workspace["x"][:], workspace["box"][:] = state["x_at_search"], state["box_at_search"]
            workspace["step"][:] = step - age
            with explaining(self.field, lambda: self.step):
                self.field.plan([self._begin, *self.field.search_calls()]).run()
        for name, values in state.items():
            workspace[name][:] = values
