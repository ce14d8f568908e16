"""Writes what a simulation produces to its output folder."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mdl.runtime.dynamics.simulation import Sample, Simulation
from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.coordinates import configuration_text
from mdl.runtime.model.connectivity import in_box
from mdl.runtime.model.system import Configuration
from mdl.runtime.output import checkpoint, energy_files, folder
from mdl.runtime.output.files import write_atomically
from mdl.runtime.output.trajectory import Trajectory


class Recorder:
    def __init__(self, simulation: Simulation, out: Path, inputs: Mapping[str, Any]) -> None:
        self._simulation, self._out, self._inputs = simulation, out, inputs
        output, atoms = simulation.settings.output, simulation.system.atoms
        self._trajectory = Trajectory(out / f"trajectory.{output.trajectory_format}")
        self._shown = np.flatnonzero(~atoms.is_solvent | (output.trajectory_atoms == "all"))
        if not len(self._shown):
            raise simulation.settings.error(
                "output.trajectory_atoms", "there is no solute to write"
            )
        self.units: dict[str, str] = {}

    def start(self) -> None:
        for path in folder.results_in(self._out):
            path.unlink()
        if self._simulation.settings.output.trajectory_every:
            # Viewers take the names of a trajectory's atoms from this.
            now, path = self._configuration(), self._out / folder.STRUCTURE
            shown = Configuration(now.positions[self._shown], None, now.box)
            text = configuration_text(
                path,
                self._simulation.system.atoms.only(self._shown),
                shown,
                0,
                self._simulation.time,
            )
            write_atomically(path, text.encode())
        self.save_checkpoint()

    def resume(self) -> None:
        saved, steps = checkpoint.read_checkpoint(self._out), self._simulation.settings.steps
        checkpoint.require_same_inputs(saved, self._inputs, self._out)
        if saved.step > steps:
            message = f"this run is at step {saved.step} already, which is past step {steps}"
            raise InputError(
                message, Location(self._out), "--steps counts from the start of the run"
            )
        self._simulation.restore(saved.state)
        folder.cut_back(self._out, saved.file_sizes)

    def write_frame(self) -> None:
        now, simulation = self._configuration(), self._simulation
        self._trajectory.append(
            now.positions[self._shown], now.box, simulation.step, simulation.time
        )

    def write_energies(self, sample: Sample) -> None:
        row = energy_files.totals(sample, self._simulation.field.depends_on_lambda)
        self.units = {name: unit for name, (_, unit) in row.items()}
        values = {name: value for name, (value, _) in row.items()}
        energy_files.append_row(self._out / energy_files.ENERGIES, sample, values)
        if len(self._simulation.system.energy_groups) > 1:
            energy_files.append_row(
                self._out / energy_files.ENERGY_GROUPS, sample, energy_files.by_groups(sample)
            )

    def write_configuration(self, path: Path) -> None:
        simulation = self._simulation
        text = configuration_text(
            path, simulation.system.atoms, self._configuration(), simulation.step, simulation.time
        )
        write_atomically(path, text.encode())

    def save_checkpoint(self) -> None:
        self.close()
        saved = checkpoint.Checkpoint(
            self._simulation.state(), self._inputs, folder.file_sizes(self._out)
        )
        checkpoint.write_checkpoint(self._out, saved)

    def close(self) -> None:
        self._trajectory.close()

    def _configuration(self) -> Configuration:
        now = self._simulation.configuration
        with np.errstate(all="ignore"):  # that of a failed run may not be finite
            return replace(now, positions=in_box(self._simulation.system, now.positions, now.box))
