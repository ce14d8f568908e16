"""An integrator with its couplings, as kernel calls."""

from collections.abc import Mapping, Sequence

import numpy as np

from mdl.compiler.embedded import F64
from mdl.compiler.kernels import recipe
from mdl.compiler.library import Library
from mdl.compiler.stepping.link import link
from mdl.compiler.stepping.schedule import Pass, schedule
from mdl.compiler.templates.sweep import integrator_pass
from mdl.dsl.parameters import Parameter
from mdl.dsl.program import PARTITIONS, Constrain, Program, Sum
from mdl.runtime.constraints.solvers import Solvers
from mdl.runtime.engine.plan import Call
from mdl.runtime.forces.binding import value_of
from mdl.runtime.forces.field import ForceField
from mdl.runtime.model.settings import Use
from mdl.runtime.model.system import Parameters

_SPARE_BATHS = 4  # keep the threads' partial sums in different cache lines


class Stepper:
    def __init__(
        self,
        uses: Sequence[Use],
        library: Library,
        field: ForceField,
        solvers: Solvers,
        sizes: Mapping[str, int],
    ) -> None:
        """The first use is the integrator."""
        self._workspace, self._sizes = field.workspace, sizes
        self.programs = [spec for use in uses if isinstance(spec := library[use.spec], Program)]
        self.linked = link(self.programs[0], self.programs[1:])
        for use, program in zip(uses, self.programs, strict=True):
            for parameter in program.parameters.values():
                self._initialise(program, parameter, use.parameters)
            for state in program.states.values():
                self._initialise(
                    program, state, {} if state.default else {state.name: np.zeros(state.shape)}
                )

        self.calls: list[Call] = []
        self.evaluates_forces = False
        scheduled = schedule(self.linked, constrained=bool(solvers))
        for each in scheduled:
            self._workspace.flag(each.guard)
        for each in scheduled:
            if isinstance(each.what, Pass):
                self._allocate(each.what)
                sweep = recipe(integrator_pass, each.what, self._workspace.target.lanes(F64))
                self.calls.append(Call(sweep, "integrator", guard=each.guard))
            elif isinstance(each.what, Constrain):
                self.calls += solvers.calls(each.what.reference, each.guard)
            else:
                self.calls += field.calls()
                self.evaluates_forces = True

    def _initialise(self, program: Program, declared: Parameter, given: Parameters) -> None:
        variable = program.variables[f"{program.name}.{declared.name}"]
        array = self._workspace.zeros(variable.name, (variable.size, self._sizes[variable.domain]))
        array.T[:] = value_of(program.name, declared, given)

    def _allocate(self, sweep: Pass) -> None:
        """Pages of variables that never leave the registers are never touched."""
        workspace = self._workspace
        summed = {work.target for work in sweep.work if isinstance(work, Sum)}
        for variable in sweep.variables:
            size = self._sizes[variable.domain]
            if variable.name not in workspace:
                workspace.zeros(variable.name, (variable.size, size))
            if variable.name in summed and variable.domain not in PARTITIONS:
                shape = (
                    workspace.threads,
                    variable.size,
                    size + _SPARE_BATHS,
                    workspace.target.lanes(F64),
                )
                workspace.zeros(f"partial.{variable.name}", shape)

    def reports(self) -> dict[str, tuple[float, str]]:
        """The value and unit of each report. Those by bath are numbered from 1."""
        found = {}
        for report in self.linked.reports:
            by_bath = self.linked.variables[report.variable].domain == "bath"
            for number, value in enumerate(self._workspace[report.variable][0].tolist(), 1):
                found[f"{report.name}_{number}" if by_bath else report.name] = value, report.unit
        return found
