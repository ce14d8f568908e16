"""Reads everything that a simulation is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from mdl.compiler.library import Library
from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.gromos.configuration import read_configuration
from mdl.runtime.formats.gromos.imd import read_imd
from mdl.runtime.formats.gromos.system import build_system
from mdl.runtime.formats.gromos.topology import read_topology
from mdl.runtime.formats.text import read_text
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, System
from mdl.runtime.project.consistency import check_consistency
from mdl.runtime.project.plain_settings import SECTIONS, apply_dynamics, apply_settings
from mdl.runtime.project.tables import Table
from mdl.runtime.project.terms import attach_terms

PROJECT_FILE = "mdl.toml"
FILES = {"topo": "the topology", "conf": "the configuration", "input": "the settings of the run"}
UNIMPLEMENTED_FILES = (
    *("pttopo", "posresspec", "refpos", "distrest", "dihrest", "angrest", "jval", "order"),
    *("lud", "led", "bsleus", "sym", "friction", "index", "table"),
)


@dataclass(frozen=True)
class Project:
    system: System
    configuration: Configuration
    settings: Settings
    library: Library
    files: Mapping[str, Path]
    term_tables: list[object]  # as the mdl.toml has them


def read_project_file(path: Path) -> Table:
    """`path` is an mdl.toml, or the folder of one."""
    path = path if path.is_file() else path / PROJECT_FILE
    if not path.is_file():
        hint = "name a folder that has one, or give --topo, --conf and --input"
        raise InputError(f"there is no {PROJECT_FILE} here", Location(path.parent), hint)
    root = Table.read(path)
    root.allow(("specs", "system", "term", *SECTIONS))
    return root


def spec_paths(root: Table) -> list[Path]:
    return [_existing(root, "specs", name) for name in root.texts("specs")]


def load_project(root: Table | None, flags: Mapping[str, Path]) -> Project:
    """File flags take the place of the files that the mdl.toml names."""
    root = root or Table({}, Path(PROJECT_FILE), {}, ())
    files = _files(root, flags)
    library = Library(spec_paths(root), read_text)
    settings = apply_settings(root, read_imd(files["input"]) if "input" in files else Settings())
    topology, read = read_topology(files["topo"]), read_configuration(files["conf"])

    configuration = read.configuration
    if settings.periodic and configuration.box is None:
        raise InputError("the run is periodic, but this configuration has no box", read.box_at)
    if settings.periodic is False:
        configuration = replace(configuration, box=None)
    system = build_system(topology, settings, len(configuration.positions), read.positions_at)
    system = attach_terms(system, root.tables("term"), library)
    settings = apply_dynamics(root, settings, system, library)
    check_consistency(system, configuration, settings, read.box_at)
    return Project(system, configuration, settings, library, files, root.values.get("term", []))


def _files(root: Table, flags: Mapping[str, Path]) -> dict[str, Path]:
    table = root.table("system")
    for name in UNIMPLEMENTED_FILES:
        if name in flags:
            raise InputError(f"--{name} is not implemented")
        if name in table:
            table.fail(name, f"the file `{name}` is not implemented")
    table.allow(FILES)
    files = {
        name: _existing(table, name, table.get(name, str)) for name in table if name not in flags
    }
    files |= flags
    for name in ("topo", "conf"):
        if name not in files:
            where = root.where("system") if root.values else None
            raise InputError(
                f"{FILES[name]} is missing", where, f"give --{name}, or `{name}` under [system]"
            )
    for path in files.values():
        if path.suffix.lower() in (".mdp", ".gro"):
            raise InputError("GROMACS input is not implemented", Location(path))
    return files


def _existing(table: Table, key: str, name: str) -> Path:
    path = table.where().path.parent / name
    if "\0" in name or not path.is_file():
        table.fail(key, f"there is no file `{name}`", f"paths are relative to the {PROJECT_FILE}")
    return path
