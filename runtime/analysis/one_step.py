"""Free energies of other states from the samples of one: a single window, or EDS."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdl.runtime.analysis import estimators
from mdl.runtime.analysis.common import (
    TEMPERATURES,
    Kept,
    late_rows,
    require_alike,
    temperature_of,
    with_errors,
)
from mdl.runtime.analysis.estimates import Estimate, named, report, write_estimates
from mdl.runtime.analysis.estimators import of_kept
from mdl.runtime.analysis.windows import Window
from mdl.runtime.errors import InputError, Location, warn
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import BOLTZMANN
from mdl.runtime.output import term_files

_FEW_SAMPLES = 20
_OF_EDS = "sampled_state"  # the report by which a reference state is known


def _one_step(works: Floats, thermal: float, names: Sequence[str]) -> Estimate:
    """`works` is by state and sample. The differences count from the first state."""

    def from_first(kept: Kept) -> Floats:
        found = np.array(
            [estimators.exponential_average(of_kept(each, kept) / thermal) for each in works]
        )
        return np.asarray(thermal * (found - found[0]))

    for name, each in zip(names, works, strict=True):
        if (count := estimators.effective_samples(each / thermal)) < _FEW_SAMPLES:
            warn(f"{name} overlaps poorly with the run: only {count:.0f} of the samples count")
    return Estimate("one-step perturbation", *with_errors(from_first))


def from_one_state(window: Window, out: Path) -> tuple[float, float]:
    others = {state: each for state, each in window.differences.items() if state != window.state}
    if not others:
        raise InputError(
            "one run needs the energies of other states",
            Location(window.path),
            "list `lambdas` under [free_energy], or name more runs",
        )
    states = (
        list(window.differences) if window.state in window.differences else [window.state, *others]
    )
    names = [f"lambda {named(each)}" for each in states]
    found = _one_step(
        np.array([others.get(each, np.zeros(len(window.dhdl))) for each in states]),
        BOLTZMANN * window.temperature,
        names,
    )
    print(f"one step at {window.temperature:g} K and lambda {named(window.state)}, from {names[0]}")
    for name, value, error in list(zip(names, found.values, found.errors, strict=True))[1:]:
        report(f"ΔG to {name}", value, error)
    write_estimates(
        dict(
            zip((f"{name}-lambda" for name in window.components), np.transpose(states), strict=True)
        ),
        [found],
        out,
    )
    return found.values[-1], found.errors[-1]


def eds_reports(place: Path) -> Iterator[tuple[Path, dict[str, Floats]]]:
    for path in sorted(term_files.files_in(place)):
        if _OF_EDS in (columns := term_files.read_reports(path)[0]):
            yield path, columns


def from_eds(
    reports: Sequence[tuple[Path, dict[str, Floats]]],
    skip: float,
    temperature: float | None,
    out: Path,
) -> tuple[float, float]:
    if len({path.name for path, _ in reports}) > 1:
        raise InputError("there are several reference states here", Location(reports[0][0].parent))
    require_alike([path.parent for path, _ in reports], "lambda_", "alchemy.state", *TEMPERATURES)
    names = [name for name in reports[0][1] if name[0] == "q" and name[1:].isdecimal()]
    tables = [
        np.array([each[name] for name in (_OF_EDS, "energy", *names)])[
            :, late_rows(each["time"], skip, path)
        ]
        for path, each in reports
    ]
    if all(np.array_equal(each, tables[0]) for each in tables):  # twins have the same samples
        tables = tables[:1]
    sampled, reference, *energies = np.hstack(tables)
    temperature = temperature or temperature_of([path.parent for path, _ in reports])
    numbers = np.arange(1.0, len(names) + 1)
    found = _one_step(
        np.array(energies) - reference,
        BOLTZMANN * temperature,
        [f"state {each:g}" for each in numbers],
    )
    shares = (sampled[:, None] == numbers).mean(axis=0)
    print(
        f"EDS at {temperature:g} K, with {np.count_nonzero(np.diff(sampled))} transitions; "
        "as offsets, these even out the states"
    )
    for number, share, value, error in zip(
        numbers, shares, found.values, found.errors, strict=True
    ):
        report(f"ΔG to state {number:g} ({share:.0%} visited)", value, error)
    write_estimates({"state": numbers, "share": shares}, [replace(found, method="EDS")], out)
    return found.values[-1], found.errors[-1]
