"""Writes a configuration in the format that a file's extension names."""

from collections.abc import Iterator
from pathlib import Path

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.gromos.configuration import configuration_lines
from mdl.runtime.model.system import Atoms, Configuration

_EXTENSIONS = (".cnf", ".g96", ".gro")


def require_known_format(path: Path) -> None:
    if path.suffix.lower() not in _EXTENSIONS:
        hint = f"the extension can be {', '.join(_EXTENSIONS)}"
        raise InputError("cannot tell which format to write", Location(path), hint)


def configuration_text(
    path: Path, atoms: Atoms, configuration: Configuration, step: int, time: float
) -> str:
    require_known_format(path)
    if path.suffix.lower() == ".gro":
        lines = _gro_lines(atoms, configuration, step, time)
    else:
        lines = configuration_lines(atoms, configuration, step, time, path.suffix.lower() == ".g96")
    return "\n".join(lines) + "\n"


def _gro_lines(atoms: Atoms, configuration: Configuration, step: int, time: float) -> Iterator[str]:
    yield f"Written by mdl t= {time:.5f} step= {step}"
    yield f"{len(configuration.positions):5d}"
    velocities = None if configuration.velocities is None else configuration.velocities.tolist()
    residues = atoms.residue_numbers.tolist()
    for at, (x, y, z) in enumerate(configuration.positions.tolist()):
        label = f"{residues[at] % 100000:5d}{atoms.residue_names[at]:<5.5}{atoms.names[at]:>5.5}"
        motion = "".join(f"{part:8.4f}" for part in velocities[at]) if velocities else ""
        yield f"{label}{(at + 1) % 100000:5d}{x:8.3f}{y:8.3f}{z:8.3f}{motion}"
    edges = [0.0] * 3 if configuration.box is None else configuration.box.diagonal()
    yield "".join(f" {edge:9.5f}" for edge in edges)
