"""GROMOS configurations (.cnf), and the .g96 files that GROMACS made of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.gromos.blocks import Block, BlockFile
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import Atoms, Configuration

_LABEL_WIDTH = 24


@dataclass(frozen=True)
class ConfigurationFile:
    configuration: Configuration
    positions_at: Location
    box_at: Location


def read_configuration(path: Path) -> ConfigurationFile:
    """Other blocks hold the state of methods, which only matters to a run that uses them."""
    file = BlockFile(path, "configuration")
    block = file.take("POSITIONRED" if "POSITIONRED" in file else "POSITION")
    positions, velocities = _vectors(block), None
    for name in {"VELOCITY", "VELOCITYRED"} & file.unread.keys():
        velocities = _vectors(moving := file.take(name))
        if len(velocities) != len(positions):
            message = f"{name} has {len(velocities)} atoms, but {block.name} has {len(positions)}"
            raise InputError(message, moving.where)
    box, box_at = None, Location(path)
    for name, read in ("BOX", _plain_box), ("GENBOX", _general_box):
        if name in file:
            box_at = file.unread[name].where
            with file.read(name) as fields:
                box = read(fields)
    return ConfigurationFile(Configuration(positions, velocities, box), block.where, box_at)


def _vectors(block: Block) -> Floats:
    labelled = not block.name.endswith("RED")
    rows = []
    for number, text in block.lines:
        words = text.split()
        if labelled and len(words) == 7:
            words = words[4:]
        elif labelled and text[_LABEL_WIDTH : _LABEL_WIDTH + 1].isspace():
            words = text[_LABEL_WIDTH:].split()  # the labels may run together, or be blank
        if len(words) != 3:
            wanted = "four labels and three numbers" if labelled else "three numbers"
            raise InputError(
                f"{block.name}: a line holds {wanted}", Location(block.where.path, number)
            )
        rows.append(words)
    try:
        if np.isfinite(vectors := np.array(rows, float).reshape(-1, 3)).all():
            return vectors
    except ValueError:
        pass  # the slow way knows Fortran's notation, and which line is at fault
    lines = [(number, " ".join(row)) for (number, _), row in zip(block.lines, rows, strict=True)]
    fields = Fields(block.name, block.where.path, lines, block.end)
    return np.array([[fields.real(axis) for axis in "xyz"] for _ in rows])


def _plain_box(fields: Fields) -> Floats | None:
    edges = [fields.real("an edge", 0) for _ in range(3)]
    for _ in range(6 if len(fields) else 0):
        fields.require_off("an off-diagonal element", "a triclinic box")
    return np.diag(edges) if any(edges) else None


def _general_box(fields: Fields) -> Floats | None:
    missing = {"2": "a triclinic box", "-1": "a truncated octahedron"}
    periodic = fields.choice("NTB", {"0": False, "1": True}, missing)
    edges = [fields.positive("an edge") if periodic else fields.real("an edge") for _ in range(3)]
    for name, expected in ("an angle", 90), ("an Euler angle", 0):
        for _ in range(3):
            if abs(fields.real(name) - expected) > 1e-6 and periodic:
                fields.fail(f"{name} of a rectangular box must be {expected}")
    for _ in range(3):
        fields.real("the origin")  # a periodic system is the same wherever its box starts
    return np.diag(edges) if periodic else None


def configuration_lines(
    atoms: Atoms, configuration: Configuration, step: int, time: float, g96: bool
) -> Iterator[str]:
    yield from ("TITLE", "Written by mdl", "END", "TIMESTEP", f"{step:15d} {time:19.9f}", "END")
    labels = [
        f"{residue % 100000:5d} {residue_name:<5.5} {name:<5.5}{number % 10000000:7d}"
        for number, (residue, residue_name, name) in enumerate(
            zip(atoms.residue_numbers.tolist(), atoms.residue_names, atoms.names, strict=True), 1
        )
    ]
    for name, vectors in (
        ("POSITION", configuration.positions),
        ("VELOCITY", configuration.velocities),
    ):
        if vectors is not None:
            rows = zip(labels, vectors.tolist(), strict=True)
            yield from (name, *(label + _numbers(row) for label, row in rows), "END")
    box = configuration.box
    edges = [0.0] * 3 if box is None else box.diagonal().tolist()
    if g96:
        yield from ("BOX", _numbers(edges), "END")
    else:
        angles, zeros = _numbers([90.0] * 3), _numbers([0.0] * 3)
        yield from (
            "GENBOX",
            f"{int(box is not None):5d}",
            _numbers(edges),
            angles,
            zeros,
            zeros,
            "END",
        )


def _numbers(values: list[float]) -> str:
    return "".join(f" {value:14.9f}" for value in values)
