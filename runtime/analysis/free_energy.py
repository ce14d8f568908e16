"""Free-energy differences from the output of runs: windows, a single run, slow growth, or EDS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mdl.runtime.analysis.enveloping import eds_reports, from_eds
from mdl.runtime.analysis.estimates import report
from mdl.runtime.analysis.one_step import from_one_state
from mdl.runtime.analysis.staged import from_windows
from mdl.runtime.analysis.windows import State, Window, read_window
from mdl.runtime.errors import InputError, Location, warn
from mdl.runtime.output.dhdl import DHDL
from mdl.runtime.output.folder import with_replicas


@dataclass(frozen=True)
class FreeEnergyOptions:
    out: Path | None
    skip: float  # ps, of each run's start
    temperature: float | None
    thresholds: Sequence[float] = ()  # of the end states of EDS


def free_energy(paths: Sequence[Path], options: FreeEnergyOptions) -> tuple[float, float]:
    """Prints and writes what it finds. Gives the best difference from first to last state, and its error."""
    out = options.out or (paths[0] if paths[0].is_dir() else paths[0].parent)
    places = with_replicas(paths)
    if reports := [each for place in places for each in eds_reports(place)]:
        return from_eds(reports, options.skip, options.temperature, options.thresholds, out)
    for place in (each for each in places if not (each.is_file() or (each / DHDL).is_file())):
        hint = "name the output folders of runs that depend on lambda, or that have EDS"
        raise InputError(f"there is no {DHDL} here", Location(place), hint)
    if options.thresholds:
        raise InputError("--below acts only with EDS", Location(paths[0]))
    windows = [
        read_window(each if each.is_file() else each / DHDL, options.skip, options.temperature)
        for each in places
    ]
    if len(temperatures := sorted({each.temperature for each in windows})) > 1:
        raise InputError(
            f"these runs are at {' and '.join(f'{each:g}' for each in temperatures)} K",
            hint="name the replicas of one temperature",
        )
    for other in (each for each in windows if each.components != windows[0].components):
        raise InputError(
            f"its lambda has other components than that of {windows[0].path}", Location(other.path)
        )
    if any(each.growing is not None for each in windows):
        return _from_growth(windows)
    windows = _along_path(windows)
    return from_windows(windows, out) if len(windows) > 1 else from_one_state(windows[0], out)


def _along_path(windows: Sequence[Window]) -> list[Window]:
    """In order, with the runs at one state joined."""
    found: dict[State, Window] = {}
    for new in sorted(windows, key=lambda each: each.state):
        if (old := found.get(new.state)) is not None:
            new = replace(
                old,
                dhdl=np.vstack([old.dhdl, new.dhdl]),
                differences={
                    state: np.append(each, new.differences[state])
                    for state, each in old.differences.items()
                    if state in new.differences
                },
                enthalpy=None
                if old.enthalpy is None or new.enthalpy is None
                else np.append(old.enthalpy, new.enthalpy),
            )
        found[new.state] = new
    path, numbers = (
        list(found.values()),
        [each.number for each in found.values() if each.number is not None],
    )
    is_one_table = len(set(numbers)) == len(path)
    if (np.diff([*found], axis=0) >= 0).all():
        return path[::-1] if is_one_table and numbers == sorted(numbers, reverse=True) else path
    if not is_one_table:
        raise InputError(
            "the components of lambda do not rise together, and the runs are not of one table of states"
        )
    return sorted(path, key=lambda each: each.number or 0)


def _from_growth(windows: Sequence[Window]) -> tuple[float, float]:
    """Runs in both directions give a mean, whose error is half their hysteresis."""
    works, ends = [], []
    for each in windows:
        if each.growing is None:
            raise InputError(
                "lambda is fixed here, but grows in another of the runs", Location(each.path)
            )
        ends.append(np.sort(each.growing[[0, -1]]))
        if abs(ends[-1] - ends[0]).max() > 2 * abs(np.diff(each.growing)).max():
            raise InputError(
                f"this covers another range of lambda than {windows[0].path}", Location(each.path)
            )
        work = float(np.trapezoid(each.dhdl.sum(axis=1), each.growing))
        print(
            f"{each.path}: the work from lambda {each.growing[0]:g} to {each.growing[-1]:g} "
            f"is {work:.3f} kJ/mol"
        )
        works.append(work * np.sign(each.growing[-1] - each.growing[0]))
    if len(works) == 1:
        warn("one run of slow growth has no error; run the way back too")
        return works[0], np.nan
    report(
        "ΔG by slow growth, upwards",
        mean := float(np.mean(works)),
        error := float(np.std(works, ddof=1) / len(works) ** 0.5),
    )
    return mean, error


def cycle(legs: Sequence[tuple[int, tuple[float, float]]]) -> None:
    """Each leg with its sign."""
    total = sum(sign * value for sign, (value, _) in legs)
    report("sum of the legs", total, float(np.linalg.norm([error for _, (_, error) in legs])))
