"""What the commands that read or run a project share."""

import argparse
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mdl.cli.common import (
    DONE,
    FAILED,
    add_target_options,
    reported,
    target_of,
    whole_number,
)
from mdl.runtime.engine.workspace import available_cores
from mdl.runtime.ensemble.job import run_job
from mdl.runtime.ensemble.world import World
from mdl.runtime.project.loading import (
    FILES,
    PROJECT_FILE,
    Project,
    load_project,
    read_project_file,
)
from mdl.runtime.project.tables import Table
from mdl.runtime.run import RunOptions

_FEWEST_ATOMS_A_THREAD = 400


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        metavar="FOLDER",
        help="where the mdl.toml is; default: here",
    )
    for name, meaning in FILES.items():
        parser.add_argument(f"--{name}", type=Path, action="append", metavar="FILE", help=meaning)
    parser.add_argument(
        "--threads",
        type=whole_number(1, 1024),
        metavar="N",
        help="default: as many cores as pay off",
    )
    add_target_options(parser)


def inputs(options: argparse.Namespace) -> tuple[Table | None, dict[str, list[Path]], Path]:
    """The mdl.toml, the file flags, and the project's folder."""
    flags = {name: path for name in FILES if (path := getattr(options, name))}
    has_own_system = options.folder is None and "topo" in flags
    if has_own_system and Path(PROJECT_FILE).is_file():
        print(
            f"note: with --topo and no FOLDER, the {PROJECT_FILE} here is not read", file=sys.stderr
        )
    root = None if has_own_system else read_project_file(options.folder or Path())
    return root, flags, Path() if root is None else root.where().path.parent


def useful_threads(project: Project, cores: int) -> int:
    return max(min(cores, len(project.system.atoms) // _FEWEST_ATOMS_A_THREAD), 1)


def load_one(options: argparse.Namespace) -> tuple[Project, Path, int]:
    """The project, its folder, and the number of threads."""
    root, flags, folder = inputs(options)
    project = load_project(root, flags)
    warn(project)
    return project, folder, options.threads or useful_threads(project, available_cores())


def warn(project: Project) -> None:
    for warning in project.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def add_run_options(parser: argparse.ArgumentParser, out: str) -> Any:
    """Gives the group of the options that say what becomes of an earlier run."""
    add_inputs(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help=f"default: {out}, beside the mdl.toml"
    )
    parser.add_argument(
        "--steps", type=whole_number(0, 2**53), metavar="N", help="the step to end at"
    )
    again = parser.add_mutually_exclusive_group()
    again.add_argument(
        "--resume", action="store_true", help="continue the run in the output folder"
    )
    again.add_argument(
        "--overwrite", action="store_true", help="replace the run in the output folder"
    )
    return again


def on_every_rank(
    command: Callable[[World, argparse.Namespace], int], options: argparse.Namespace
) -> int:
    """One that fails ends the others."""
    world = World()
    if world.size == 1:
        return command(world, options)
    try:
        status = reported(partial(command, world, options), f"rank {world.rank}: ")
    except Exception:
        traceback.print_exc()
        status = FAILED
    if status != DONE and not world.has_agreed_to_stop:
        world.abort(status)
    return status


def run_project(
    world: World,
    options: argparse.Namespace,
    load: Callable[[int], Project],
    first: Project,
    out: Path,
) -> None:
    if world.rank == 0:
        warn(first)
    # A replica's bits depend on its threads, so those must not depend on the number of ranks.
    cores = 1 if first.settings.replica_count > 1 else available_cores() // world.on_this_machine
    threads, final = options.threads or useful_threads(first, cores), getattr(options, "fin", None)
    run_job(
        load,
        first,
        target_of(options),
        RunOptions(out, threads, final, options.resume, options.overwrite),
        world,
    )
