"""The tables at the end of a run."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np


def ns_per_day(simulated_ps: float, seconds: float) -> float:
    return simulated_ps / 1000 * 86400 / max(seconds, 1e-9)


def averages(path: Path, units: Mapping[str, str]) -> Iterator[str]:
    """Over the whole energy file, and so over the earlier parts of a resumed run too."""
    if not path.exists() or not path.stat().st_size:
        return
    with path.open(encoding="utf-8") as file:
        names = file.readline().rstrip("\n").split(",")
        rows = np.loadtxt(file, delimiter=",", ndmin=2)
    width = max(map(len, [*names, " " * 20]))
    yield f"{f'{len(rows)} samples':<{width}} {'average':>14} {'fluctuation':>12}"
    with np.errstate(invalid="ignore"):
        for name, column in list(zip(names, rows.T, strict=True))[2:]:
            numbers = f"{column.mean():14.7g} {column.std():12.4g}"
            yield f"{name:<{width}} {numbers}  {units.get(name, '')}".rstrip()
    yield ""


def timings(
    sections: Mapping[str, float], seconds: float, steps: int, timestep: float
) -> Iterator[str]:
    rows = {name: spent for name, spent in sections.items() if spent}
    rows["output"] = max(seconds - sum(rows.values()), 0)
    yield f"{'time':<20} {'seconds':>14} {'ms a step':>12} {'share':>7}"
    for name, spent in [*sorted(rows.items(), key=lambda row: -row[1]), ("all", seconds)]:
        yield f"{name:<20} {spent:14.3f} {1000 * spent / steps:12.4f} {spent / seconds:7.1%}"
    yield ""
    yield f"performance: {ns_per_day(steps * timestep, seconds):.2f} ns/day"
