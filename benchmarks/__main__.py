"""Runs mdl, gmx and OpenMM in turn on the same inputs, and prints medians and ratios."""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import inputs
from benchmarks.inputs import REACTION_FIELD, Input
from benchmarks.programs import Result, builds, run_gmx, run_mdl, side_by_side
from benchmarks.with_openmm import offer_bundled_pocl, run_openmm
from mdl import System

Runner = Callable[[Input, int, int], Result]
_SIZES = (2, 2, 2), (4, 4, 5), (8, 10, 10)
_TURN = 25  # steps


def _runners(work: Input, wanted: list[str]) -> dict[str, Runner]:
    found: dict[str, Runner] = {"mdl": run_mdl}
    if "serial" in wanted:
        found["mdl, one thread"] = lambda work, steps, _: run_mdl(work, steps // 2, 1)
    if "gmx" in wanted and not work.is_project:
        found["gmx"] = run_gmx
    if "openmm" in wanted and (work.has_buckingham or not work.is_project):
        found["openmm"] = run_openmm
    return found


def _speed(works: list[Input], options: argparse.Namespace, _: Path) -> None:
    """Each round runs everything once, so that a slow spell of the machine hits all alike."""
    results: dict[str, dict[str, list[Result]]] = {work.name: {} for work in works}
    for _round in range(options.repeats):
        for work in works:
            for name, run in _runners(work, options.peers).items():
                results[work.name].setdefault(name, []).append(
                    run(work, options.steps, options.threads)
                )
    speeds = {
        work: {name: [each.speed for each in runs] for name, runs in programs.items()}
        for work, programs in results.items()
    }
    print(f"{'input':20} {'program':16} {'ns/day':>8} {'mdl / it':>9}  runs")
    for work_name, programs in speeds.items():
        for name, runs in programs.items():
            ratio, each = median(programs["mdl"]) / median(runs), " ".join(f"{x:.2f}" for x in runs)
            print(f"{work_name:20} {name:16} {median(runs):8.2f} {ratio:9.2f}  {each}")
    for work_name, found in results.items():
        middle = sorted(found["mdl"], key=lambda run: run.speed)[options.repeats // 2]
        print(f"\n{work_name}: {middle.report.rstrip()}")
    if options.plot:
        from benchmarks.plot import plot

        plot(speeds, options.plot)


def _opencl(works: list[Input], options: argparse.Namespace, scratch: Path) -> None:
    offer_bundled_pocl(scratch)
    print(f"{'input':20} {'mdl':>8} {'openmm':>8} {'mdl / it':>9}  ns/day, and the two devices")
    for work in (each for each in works if each.has_buckingham or not each.is_project):
        rounds = [
            (
                run_mdl(work, max(options.steps // 25, 10), options.threads, "opencl"),
                run_openmm(work, options.steps, options.threads, on_device=True),
            )
            for _ in range(options.repeats)
        ]
        ours, theirs = (median(run.speed for run in runs) for runs in zip(*rounds, strict=True))
        devices = rounds[0][0].report.split(", ")[1], rounds[0][1].report
        print(f"{work.name:20} {ours:8.2f} {theirs:8.2f} {ours / theirs:9.2f} ", *devices, sep=" ")


def _start_up(works: list[Input], options: argparse.Namespace, scratch: Path) -> None:
    print(f"{'input':20} {'cold, s':>8} {'warm, s':>8}")
    for work in works:
        cache = tempfile.mkdtemp(dir=scratch)
        runs = (
            run_mdl(work, 1, options.threads, MDL_CACHE=cache) for _ in range(1 + options.repeats)
        )
        cold, *warm = (run.set_up for run in runs)
        print(f"{work.name:20} {cold:8.2f} {median(warm):8.2f}")


def _drift(works: list[Input], options: argparse.Namespace, scratch: Path) -> None:
    print(f"{'input':20} {'program':16} kJ/mol/ps an atom")
    for work in (each for each in works if not each.is_project):
        isolated = inputs.at_constant_energy(work, scratch / f"{work.name}-isolated")
        for name, run in _runners(
            isolated, [peer for peer in options.peers if peer == "gmx"]
        ).items():
            print(
                f"{work.name:20} {name:16} {run(isolated, options.steps, options.threads).drift:.2e}"
            )


def _scaling(_: list[Input], options: argparse.Namespace, scratch: Path) -> None:
    print(f"{'atoms':>8} {'ns/atom/step':>13} {'bytes/atom':>11} {'set-up, s':>10}")
    for copies in _SIZES:
        work = inputs.water(scratch / "x".join(map(str, copies)), copies, REACTION_FIELD, 0.9)
        steps = max(options.steps * 16 // (copies[0] * copies[1] * copies[2]), 100)
        set_up = min(
            run_mdl(work, 1, options.threads).set_up for _ in range(1 + (copies == _SIZES[0]))
        )
        result = run_mdl(work, steps, options.threads)
        a_step = 0.002 * 86.4 / result.speed
        print(
            f"{result.atoms:8} {a_step / result.atoms * 1e9:13.0f} "
            f"{result.peak_bytes / result.atoms:11.0f} {set_up:10.1f}"
        )


def _restraints(_: list[Input], options: argparse.Namespace, scratch: Path) -> None:
    """Whole runs differ by more than is to be measured, so the share within a run is given too."""
    plain = inputs.water(scratch / "unrestrained", (2, 2, 3), REACTION_FIELD, 0.9)
    works = plain, inputs.with_restraints(plain, scratch / "restrained", 1000)
    rounds = [
        [run_mdl(work, options.steps, options.threads) for work in works]
        for _ in range(options.repeats)
    ]
    shares = [
        [run.seconds_in("listed forces") / run.seconds_in("all") for run in pair] for pair in rounds
    ]
    print(f"1,000 time-averaged distance restraints on {rounds[0][0].atoms} atoms")
    print(f"share of a step: {median(after - before for before, after in shares):.1%}")
    ratio = median(before.speed / after.speed for before, after in rounds)
    print(f"time of a run over that without: {ratio:.3f}")


def _decoupling(_works: list[Input], options: argparse.Namespace, scratch: Path) -> None:
    water = inputs.water(scratch / "solvent", _SIZES[0], REACTION_FIELD, 1.0)
    works = [
        make(water, scratch / make.__name__)
        for make in (inputs.with_solute, inputs.decoupled, inputs.growing)
    ]
    has_gmx = "gmx" in options.peers
    atoms = max(run_mdl(work, 1, 1).atoms for work in works)  # this fills the cache
    ratios = defaultdict[str, list[float]](list)
    for _ in range(options.repeats):
        plain, window, growing = side_by_side(run_mdl, works, options.steps)
        ratios["time of a window over that of plain dynamics"].append(window / plain)
        ratios["time with a new lambda at each step, over that"].append(growing / window)
        if has_gmx:
            their_plain, their_window = side_by_side(run_gmx, works[:2], options.steps)
            ratios["a window over plain dynamics in gmx"].append(their_window / their_plain)
            ratios["mdl / gmx, plain"].append(their_plain / plain)
            ratios["mdl / gmx, the window"].append(their_window / window)
    print(f"methanol in {atoms} atoms, on one thread")
    for name, each in ratios.items():
        print(f"{name}: {median(each):.3f}  ({' '.join(f'{x:.3f}' for x in each)})")


def _constant_ph(_: list[Input], options: argparse.Namespace, scratch: Path) -> None:
    """The runs take turns in one process, a pair list's life at a time, and so share their noise."""
    plain = inputs.water(scratch / "fixed-charges", (2, 1, 7), "coulombtype = PME", 1.0)
    folders = (inputs.titrating(plain, scratch / f"sites-{n}", n).folder for n in (1, 100))
    systems = [
        System.load(
            topo=plain.file("top"),
            conf=plain.file("gro"),
            input=plain.file("mdp"),
            threads=options.threads,
        ),
        *(System.load(folder, threads=options.threads) for folder in folders),
    ]
    turns = 1 + options.repeats * options.steps // _TURN
    none, one, hundred = np.transpose(
        [[*map(_seconds_of_a_turn, systems)] for _ in range(turns)][1:]
    )
    print(f"PME on {len(systems[0].positions)} atoms: the median ratio of times, and its quartiles")
    for name, ratios in (
        ("one site / plain", one / none),
        ("100 sites / plain", hundred / none),
        ("100 sites / one", hundred / one),
    ):
        print(name, "{:.3f} ({:.2f} to {:.2f})".format(*np.percentile(ratios, [50, 25, 75])))


def _seconds_of_a_turn(system: System) -> float:
    started = time.perf_counter()
    system.step(_TURN)
    return time.perf_counter() - started


def _ranks(works: list[Input], options: argparse.Namespace, _: Path) -> None:
    """One thread a rank. The limit is for any number of ranks, if messages cost no more than here."""
    print(f"{'input':20} {'two / one':>10} {'messages, ms':>13} {'unshared, ms':>13} {'limit':>6}")
    for work in works:
        rounds = [
            [run_mdl(work, options.steps, 1, ranks=n) for n in (1, 2)]
            for _ in range(options.repeats)
        ]
        whole = median(one.seconds_in("all") for one, _ in rounds)
        messages = median(
            two.seconds_in("to other ranks") + two.seconds_in("from other ranks")
            for _, two in rounds
        )
        unshared = whole - median(
            one.seconds_in("pair forces") + one.seconds_in("pair search") for one, _ in rounds
        )
        gain = median(two.speed / one.speed for one, two in rounds)
        in_ms = 1000 / options.steps
        print(
            f"{work.name:20} {gain:10.2f} {messages * in_ms:13.2f} "
            f"{unshared * in_ms:13.2f} {whole / (messages + unshared):6.1f}"
        )


def main() -> None:
    measures = {"speed": _speed, "start-up": _start_up, "drift": _drift, "scaling": _scaling}
    measures |= {
        "opencl": _opencl,
        "restraints": _restraints,
        "decoupling": _decoupling,
        "constant-ph": _constant_ph,
        "ranks": _ranks,
    }
    installed = builds()
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help=Input.__doc__)
    parser.add_argument("--water", action="store_true", help="the water boxes too; the default")
    parser.add_argument("--measure", nargs="+", choices=measures, default=["speed"])
    peers = [*(name for name in installed if name != "mdl"), "serial"]
    parser.add_argument(
        "--peers", nargs="*", choices=peers, default=peers, help="serial: mdl on one thread"
    )
    for name, default in ("threads", 2), ("repeats", 3), ("steps", 1000):
        parser.add_argument(f"--{name}", type=int, default=default, help=f"by default {default}")
    parser.add_argument("--plot", type=Path, help="a file for a plot of the speeds")
    options = parser.parse_args()

    print(*(f"{name}: {build}" for name, build in installed.items()), sep="\n")
    with tempfile.TemporaryDirectory() as name:
        scratch, works = Path(name), [Input(folder.resolve()) for folder in options.folders]
        if options.water or not works:
            plain = inputs.water(scratch / "spc-lennard-jones", _SIZES[0], REACTION_FIELD, 1.4)
            works += [plain, inputs.with_buckingham(plain, scratch / "spc-buckingham")]
        for measure in options.measure:
            print(f"\n{measure}, on {options.threads} threads")
            measures[measure](works, options, scratch)


if __name__ == "__main__":
    main()
