"""GROMOS configurations (.cnf), and the .g96 files that GROMACS made of them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.boxes import (
    ConfigurationFile,
    angles_of_box,
    box_as_line,
    box_from_angles,
    box_from_line,
    in_box_frame,
)
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.gromos.blocks import Block, BlockFile
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import Atoms, Configuration

SIGNATURE = "Written by mdl"
_LABEL_WIDTH = 24
_NUMBER = " {:14.9f}"
_THREE_NUMBERS = 3 * _NUMBER
_OCTAHEDRON = np.array(
    [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5]]
)  # its lattice, from that of its cube


def read_configuration(path: Path) -> ConfigurationFile:
    """Other blocks hold the state of methods, which only matters to a run that uses them."""
    file = BlockFile(path, "configuration")
    block = file.take("POSITIONRED" if "POSITIONRED" in file else "POSITION")
    positions, velocities = read_vectors(block), None
    for name in {"VELOCITY", "VELOCITYRED"} & file.unread.keys():
        velocities = read_vectors(moving := file.take(name))
        if len(velocities) != len(positions):
            message = f"{name} has {len(velocities)} atoms, but {block.name} has {len(positions)}"
            raise InputError(message, moving.where)
    box, box_at = None, Location(path)
    for name, read in ("BOX", box_from_line), ("GENBOX", general_box):
        if name in file:
            box_at = file.unread[name].where
            with file.read(name) as fields:
                box = read(fields)
    return ConfigurationFile(
        in_box_frame(positions, velocities, box), block.where, box_at, file.unread
    )


def read_vectors(block: Block) -> Floats:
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


def general_box(fields: Fields) -> Floats | None:
    kind = fields.choice(
        "NTB", {"0": "vacuum", "1": "rectangular", "2": "triclinic", "-1": "octahedron"}
    )
    edges = [
        fields.real("an edge") if kind == "vacuum" else fields.positive("an edge") for _ in range(3)
    ]
    angles = [fields.real("an angle") for _ in range(3)]
    if kind in ("rectangular", "octahedron") and not np.allclose(angles, 90):
        fields.fail("the angles of a box that is not triclinic must be 90")
    euler = [fields.real("an Euler angle") for _ in range(3)]
    for _ in range(3):
        fields.real("the origin")  # a periodic system is the same wherever its box starts
    if kind == "vacuum":
        return None
    if (box := box_from_angles(edges, angles, euler)) is None:
        fields.fail("no box has these angles")
    return _OCTAHEDRON @ box if kind == "octahedron" else box


def atom_labels(atoms: Atoms) -> Iterator[str]:
    rows = zip(map(int, atoms.residue_numbers), atoms.residue_names, atoms.names, strict=True)
    return (
        f"{residue % 100000:5d} {residue_name:<5.5} {name:<5.5}{number % 10000000:7d}"
        for number, (residue, residue_name, name) in enumerate(rows, 1)
    )


def numbers(values: Iterable[float]) -> str:
    return "".join(map(_NUMBER.format, values))


def time_block(step: int, time: float) -> list[str]:
    return ["TIMESTEP", f"{step:15d} {time:19.9f}", "END"]


def box_block(configuration: Configuration) -> list[str]:
    box, kind, rows = configuration.box, 0, [[0.0] * 3, [90.0] * 3, [0.0] * 3]
    if box is not None:
        cube = np.linalg.solve(_OCTAHEDRON, box)
        if np.allclose(cube, cube[0, 0] * np.eye(3), rtol=0, atol=1e-9):
            kind, rows = -1, angles_of_box(replace(configuration, box=cube))
        else:
            kind, rows = 2 if np.tril(box, -1).any() else 1, angles_of_box(configuration)
    return ["GENBOX", f"{kind:5d}", *map(numbers, [*rows, [0.0] * 3]), "END"]


def configuration_lines(
    atoms: Atoms, configuration: Configuration, step: int, time: float, g96: bool
) -> Iterator[str]:
    yield from ("TITLE", SIGNATURE, "END", *time_block(step, time))
    box = configuration.box
    for name, vectors in (
        ("POSITION", configuration.positions),
        ("VELOCITY", configuration.velocities),
    ):
        if vectors is not None:
            yield name
            for label, row in zip(
                atom_labels(atoms), configuration.in_file_frame(vectors), strict=True
            ):
                yield label + _THREE_NUMBERS.format(*row.tolist())
            yield "END"
    line = box_as_line(None if box is None else configuration.in_file_frame(box))
    yield from ("BOX", numbers(line), "END") if g96 else box_block(configuration)
