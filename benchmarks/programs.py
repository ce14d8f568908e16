"""Runs one program on one input. Speeds are in ns/day, without the set-up."""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from itertools import repeat
from pathlib import Path

import numpy as np

from benchmarks.inputs import Input

_MDL = [sys.executable, "-c", "import sys; from mdl.cli.mdl import main; sys.exit(main())"]
_WARM_UP = 20  # steps


@dataclass(frozen=True)
class Result:
    speed: float
    atoms: int
    set_up: float = 0.0  # of a run of one step: seconds from the start until that is written
    peak_bytes: int = 0
    drift: float = 0.0  # of the total energy, in kJ/mol/ps for each atom
    report: str = ""
    processor_seconds: float = 0.0  # of the whole process

    def seconds_in(self, section: str) -> float:
        return float(_find(rf"(?m)^{section} +(\S+)", self.report))


def _execute(
    command: list[str | Path], folder: Path, text: str = "", **variables: str
) -> tuple[str, resource.struct_rusage]:
    """What it printed, and what it used."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=os.environ | variables,
        )
        assert process.stdin
        with process.stdin:
            process.stdin.write(text.encode())
        _, process.returncode, usage = os.wait4(process.pid, 0)
        output.seek(0)
        printed = output.read()
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{printed[-3000:]}")
    return printed, usage


def _find(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    assert found, f"no {pattern} in:\n{text}"
    return found[1]


def _slope(times: np.ndarray, energies: np.ndarray) -> float:
    return float(np.polyfit(times, energies, 1)[0]) if times.size > 2 else 0.0


def run_mdl(
    work: Input, steps: int, threads: int, device: str = "cpu", ranks: int = 1, **variables: str
) -> Result:
    files = {"--topo": "top", "--conf": "gro", "--input": "mdp"}
    named = (
        [work.folder]
        if work.is_project
        else [word for flag, kind in files.items() for word in (flag, work.file(kind))]
    )
    launcher: list[str | Path] = (
        [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    )
    with tempfile.TemporaryDirectory() as name:
        options = [
            "--steps",
            str(steps),
            "--threads",
            str(threads),
            "--out",
            ".",
            "--device",
            device,
        ]
        started = time.time()
        printed, usage = _execute(
            [*launcher, *_MDL, "run", *named, *options], Path(name), **variables
        )
        set_up = Path(name, "energies.csv").stat().st_mtime - started if steps == 1 else 0.0
        rows = np.genfromtxt(Path(name, "energies.csv"), delimiter=",", names=True)
    atoms = int(_find(r"(\d+) atoms;", printed))
    drift = _slope(rows["time"], rows["total"]) / atoms
    report = printed[printed.index(f"{atoms} atoms;") : printed.index("performance:")]
    speed, peak = float(_find(r"performance: (\S+)", printed)), usage.ru_maxrss * 1024
    return Result(speed, atoms, set_up, peak, drift, report, usage.ru_utime + usage.ru_stime)


def run_gmx(work: Input, steps: int, threads: int) -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = "-f", work.file("mdp"), "-c", work.file("gro"), "-p", work.file("top")
        _execute(["gmx", "grompp", *files, "-maxwarn", "5"], folder)
        options = f"-ntmpi 1 -ntomp {threads} -pin on -nsteps {steps} -resetstep {steps // 5}"
        printed, usage = _execute(
            ["gmx", "mdrun", *options.split(), "-notunepme", "-noconfout"], folder
        )
        _execute(["gmx", "energy"], folder, "Total-Energy\n")
        times, energies = np.loadtxt(folder / "energy.xvg", comments=("#", "@"), ndmin=2).T
    atoms = int(work.file("gro").read_text().split("\n", 2)[1])
    return Result(
        float(_find(r"Performance:\s+(\S+)", printed)),
        atoms,
        drift=_slope(times, energies) / atoms,
        processor_seconds=usage.ru_utime + usage.ru_stime,
    )


def side_by_side(
    run: Callable[[Input, int, int], Result], works: Sequence[Input], steps: int
) -> list[float]:
    """Processor seconds for these steps. The runs share one core, and so whatever slows it down."""

    def pinned(work: Input, count: int) -> float:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # of this thread and its children
        return run(work, count, 1).processor_seconds

    with ThreadPoolExecutor(len(works)) as pool:
        short, long = ([*pool.map(pinned, works, repeat(_WARM_UP + more))] for more in (0, steps))
    return [whole - start for whole, start in zip(long, short, strict=True)]


def builds() -> dict[str, str]:
    """Of the programs that are installed."""
    from mdl.compiler.target import host

    found = {"mdl": f"{version('mdl')}, {host().name}, {host().vector_bits}-bit vectors"}
    if shutil.which("gmx"):
        printed, _ = _execute(["gmx", "--version"], Path.cwd())
        keys = "GROMACS version", "Precision", "SIMD instructions"
        found["gmx"] = ", ".join(_find(rf"{key}:\s+(.*)", printed) for key in keys)
    if find_spec("openmm"):
        found["openmm"] = f"{version('openmm')}"
    return found
