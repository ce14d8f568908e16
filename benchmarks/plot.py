"""The speeds as bars, with a line from the slowest run to the fastest."""

from pathlib import Path
from statistics import median

from matplotlib import rc_context
from matplotlib.figure import Figure

_COLOURS = {"mdl": "#1f6fb2", "mdl, one thread": "#9cc3e4", "gmx": "#d9822b", "openmm": "#777777"}


def plot(speeds: dict[str, dict[str, list[float]]], path: Path) -> None:
    figure = Figure(figsize=(7, 0.8 + 0.25 * sum(map(len, speeds.values()))), layout="constrained")
    axes, place, middles = figure.subplots(), 0.0, []
    for programs in speeds.values():
        middles.append(place + (len(programs) - 1) / 2)
        for program, runs in programs.items():
            axes.barh(place, median(runs), 0.9, color=_COLOURS[program], label=program)
            axes.plot([min(runs), max(runs)], [place] * 2, color="black", linewidth=1)
            place += 1
        place += 0.7
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once, loc="outside upper center", ncols=4, frameon=False)
    axes.set_yticks(middles, list(speeds), parse_math=False)
    axes.set_xlabel("ns/day")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(
            path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else None
        )
