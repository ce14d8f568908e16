"""A whole run: from a project to its output folder."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from tqdm import tqdm

from mdl.compiler.target import Target
from mdl.runtime.dynamics.simulation import Sample, Simulation
from mdl.runtime.errors import InputError, Location, SimulationError
from mdl.runtime.formats.coordinates import require_known_format
from mdl.runtime.output import checkpoint, folder, summary
from mdl.runtime.output.energy_files import ENERGIES
from mdl.runtime.output.recorder import Recorder
from mdl.runtime.project.loading import Project

_SECONDS_BETWEEN_CHECKPOINTS = 300
_SECONDS_OF_A_STRETCH = 0.25  # how long the threads run before Python looks at signals and the bar


@dataclass(frozen=True)
class RunOptions:
    out: Path
    threads: int
    final: Path | None = None
    resume: bool = False
    overwrite: bool = False


def run(project: Project, target: Target, options: RunOptions) -> None:
    _refuse_early(project, options)
    settings = project.settings
    simulation = Simulation(
        project.system, project.configuration, settings, project.library, target, options.threads
    )
    with folder.claimed(options.out):
        recorder = Recorder(simulation, options.out, checkpoint.describe_inputs(project))
        if options.resume:
            recorder.resume()
        else:
            simulation.prepare()
            _require_fresh(options)
            recorder.start()
        first_step, started = simulation.step, time.perf_counter()
        try:
            _advance(simulation, recorder)
        except SimulationError as error:
            recorder.write_configuration(options.out / folder.FAILED)
            raise SimulationError(f"{error}\nThe output so far is in {options.out}.") from None
        finally:
            recorder.close()
        seconds, steps = time.perf_counter() - started, simulation.step - first_step
        recorder.save_checkpoint()
        if simulation.step < settings.steps:
            raise SimulationError(
                f"stopped by a signal at step {simulation.step}\n  help: continue with --resume"
            )
        for path in filter(None, (options.out / folder.FINAL, options.final)):
            recorder.write_configuration(path)

        lines = list(summary.averages(options.out / ENERGIES, recorder.units))
        if steps:
            lines += summary.timings(
                simulation.plan.seconds_by_section(), seconds, steps, settings.timestep
            )
        lines.append(
            f"step {simulation.step} of {len(project.system.atoms)} atoms; {target.precision} precision, "
            f"{target.processor.vector_bits}-bit vectors, threads: {options.threads}"
        )
        (options.out / folder.SUMMARY).write_text("\n".join(lines) + "\n", encoding="utf-8")
        print(*lines, f"The results are in {options.out}.", sep="\n")


def _refuse_early(project: Project, options: RunOptions) -> None:
    """Before any time is spent, and before anything on disk changes."""
    if options.resume:
        checkpoint.read_checkpoint(options.out)
    else:
        _require_fresh(options)
        if project.configuration.velocities is None and project.settings.start.temperature is None:
            hint = 'draw them: set NTIVEL to 1, or temperature = "300 K" under [start]'
            raise InputError("there are no velocities here", Location(project.files["conf"]), hint)
    if options.final is not None:
        require_known_format(options.final)
        if options.final.is_dir() or not (
            options.final.parent.is_dir() or options.final.parent.resolve() == options.out.resolve()
        ):
            raise InputError(
                "cannot write a file at this path",
                Location(options.final),
                "does its folder exist?",
            )
    inputs = {path.resolve() for path in project.files.values()}
    for path in filter(None, (*folder.results_in(options.out), options.final)):
        if path.resolve() in inputs:
            raise InputError(
                "the run would overwrite its own input",
                Location(path),
                "choose another --out or --fin",
            )


def _require_fresh(options: RunOptions) -> None:
    existing = [*folder.results_in(options.out), *filter(None, [options.final])]
    existing = [path for path in existing if path.exists()]
    if existing and not options.overwrite:
        hint = "continue with --resume, start again with --overwrite, or choose another place"
        raise InputError("there is a result here already", Location(existing[0]), hint)


def _advance(simulation: Simulation, recorder: Recorder) -> None:
    settings, output = simulation.settings, simulation.settings.output
    intervals = [
        every
        for every in (output.energy_every, output.print_every, output.trajectory_every)
        if every
    ]
    first_step, stretch = simulation.step, 1
    started = saved = time.perf_counter()
    with _noting_signals() as interrupted, _progress_bar(first_step, settings.steps) as bar:
        while (step := simulation.step) < settings.steps and not interrupted.is_set():
            before = time.perf_counter()
            if _is_due(step, output.trajectory_every):
                recorder.write_frame()
            if _is_due(step, output.energy_every) or _is_due(step, output.print_every):
                sample = simulation.advance_and_sample()
                if _is_due(step, output.energy_every):
                    recorder.write_energies(sample)
                if _is_due(step, output.print_every):
                    bar.write(_one_line(sample), sys.stdout)
            else:
                steps = min(
                    settings.steps - step, stretch, *(every - step % every for every in intervals)
                )
                simulation.advance(steps)
                stretch = int(steps * _SECONDS_OF_A_STRETCH / (time.perf_counter() - before)) + 1
            now = time.perf_counter()
            speed = summary.ns_per_day(
                (simulation.step - first_step) * settings.timestep, now - started
            )
            bar.set_postfix_str(f"{speed:.1f} ns/day", refresh=False)
            bar.update(simulation.step - step)
            if now - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                recorder.save_checkpoint()
                saved = now


def _is_due(step: int, every: int) -> bool:
    return every > 0 and step % every == 0


def _one_line(sample: Sample) -> str:
    shown = {"potential": (sample.energies.potential, "kJ/mol")}
    shown |= {
        name: sample.reports[name] for name in ("temperature", "pressure") if name in sample.reports
    }
    values = ", ".join(f"{name} {value:.7g} {unit}" for name, (value, unit) in shown.items())
    return f"step {sample.step}, {sample.time:g} ps: {values}"


def _progress_bar(first_step: int, steps: int) -> "tqdm[NoReturn]":
    return tqdm(
        initial=first_step,
        total=steps,
        bar_format="{percentage:3.0f}%|{bar}| step {n}/{total}{postfix}, {remaining} left",
        mininterval=0.2 if sys.stderr.isatty() else 60,  # a log file needs few lines
        maxinterval=3600,
        miniters=1,
    )


@contextmanager
def _noting_signals() -> Iterator[threading.Event]:
    """An interruption waits for the end of a step, where a checkpoint can be written."""
    interrupted = threading.Event()
    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    handlers = {number: signal.signal(number, lambda *_: interrupted.set()) for number in numbers}
    try:
        yield interrupted
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
