"""Reads and writes a configuration in the format that a file's extension names."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.boxes import ConfigurationFile
from mdl.runtime.formats.gromacs.gro import gro_lines, read_gro
from mdl.runtime.formats.gromos.configuration import configuration_lines, read_configuration
from mdl.runtime.formats.text import extension
from mdl.runtime.model.system import Atoms, Configuration

_EXTENSIONS = (".cnf", ".g96", ".gro")


def read_coordinates(path: Path) -> ConfigurationFile:
    return read_gro(path) if extension(path) == ".gro" else read_configuration(path)


def require_known_format(path: Path) -> None:
    if path.suffix.lower() not in _EXTENSIONS:
        hint = f"the extension can be {', '.join(_EXTENSIONS)}"
        raise InputError("cannot tell which format to write", Location(path), hint)


def configuration_text(
    path: Path,
    atoms: Atoms,
    configuration: Configuration,
    step: int,
    time: float,
    state: Iterable[str] = (),
) -> Iterator[bytes]:
    """Line by line, which spares memory. Only a .cnf has a place for the lines of `state`."""
    require_known_format(path)
    if extension(path) == ".gro":
        lines = gro_lines(atoms, configuration, step, time)
    else:
        lines = configuration_lines(atoms, configuration, step, time, extension(path) == ".g96")
    return (
        f"{line}\n".encode() for line in chain(lines, state if extension(path) == ".cnf" else ())
    )
