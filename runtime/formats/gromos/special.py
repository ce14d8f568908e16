"""The further files of a GROMOS run: fixed atoms, constrained angles and dihedrals, friction."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdl.runtime.errors import InputError
from mdl.runtime.formats.boxes import ConfigurationFile
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.gromos.blocks import Block, BlockFile
from mdl.runtime.formats.gromos.configuration import read_vectors
from mdl.runtime.formats.gromos.imd_draft import InputDraft
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, ListedTerm, System

_ATOM_NUMBER_COLUMN = 17
# By kind: the file, its block, the atoms of a line, the spec and its parameter.
_COORDINATES = {
    "angle": ("angrest", "ANGRESSPEC", 3, "constraints.fixed_angle", "theta0"),
    "dihedral": ("dihrest", "DIHEDRALRESSPEC", 4, "constraints.fixed_dihedral", "phi0"),
}


class SpecialFiles:
    def __init__(self, files: Mapping[str, Path], settings: Settings) -> None:
        self.unread, self._settings = dict(files), settings

    def block(self, flag: str, name: str, needed_by: str) -> Block:
        if flag not in self.unread:
            raise self._settings.error(
                needed_by, f"this needs a file with the block {name}", f"give --{flag}"
            )
        return BlockFile(self.unread.pop(flag), f"`{flag}` file").take(name)


def _lines(block: Block, first_column: int = 0) -> list[Fields]:
    return [
        Fields(block.name, block.where.path, [(n, text[first_column:])], n)
        for n, text in block.lines
    ]


def with_constrained_coordinates(system: System, settings: Settings, files: SpecialFiles) -> System:
    others = []
    for kind, (flag, name, arity, spec, parameter) in _COORDINATES.items():
        if (tolerance := getattr(settings.interactions, f"{kind}_tolerance")) is None:
            continue
        key, atoms, targets = f"interactions.{kind}_tolerance", [], []
        if settings.interactions.solute_solver.name != "shake":
            raise settings.error(key, f"{kind} constraints need SHAKE for the solute")
        for fields in _lines(files.block(flag, name, key)):
            atoms.append(
                [
                    fields.integer("a solute atom", 1, int(np.sum(~system.atoms.is_solvent))) - 1
                    for _ in range(arity)
                ]
            )
            fields.real("the weight")
            targets.append(np.radians(fields.real("the angle")))
        if atoms:
            system = _without_angles(system, atoms) if kind == "angle" else system
            others.append(
                (ListedTerm(spec, kind, np.array(atoms), {parameter: np.array(targets)}), tolerance)
            )
    solute, *rest = system.constraints
    return replace(system, constraints=(replace(solute, others=tuple(others)), *rest))


def _without_angles(system: System, constrained: list[list[int]]) -> System:
    """A constrained angle has no energy, like a constrained bond."""
    either_way = np.array([*constrained, *(atoms[::-1] for atoms in constrained)])
    terms = [
        term.only(~(term.atoms[:, None] == either_way).all(axis=2).any(axis=1))
        if term.label == "angle"
        else term
        for term in system.listed_terms
    ]
    return replace(system, listed_terms=tuple(terms))


def with_fixed_atoms(
    system: System,
    read: ConfigurationFile,
    start: Configuration,
    draft: InputDraft,
    files: SpecialFiles,
) -> tuple[System, Configuration]:
    """They are put on their reference positions."""
    key, count = "interactions.fixed_atoms", len(system.atoms)
    if draft.settings.interactions.fixed_atoms == "none":
        return system, start
    lines = _lines(files.block("posresspec", "POSRESSPEC", key), _ATOM_NUMBER_COLUMN)
    fixed = np.unique(
        np.array([fields.integer("the atom", 1, count) - 1 for fields in lines], np.int64)
    )
    block = (
        files.block("refpos", "REFPOSITION", key)
        if draft.references_from_file
        else read.blocks.get("REFPOSITION")
    )
    positions = start.positions.copy()
    if block is not None:
        if len(references := read_vectors(block)) != count:
            raise InputError(
                f"there are {len(references)} references for {count} atoms", block.where
            )
        positions[fixed] = references[fixed] @ start.in_file_frame(np.eye(3)).T
    constraints = tuple(each.without_fixed(fixed) for each in system.constraints)
    return replace(system, fixed=fixed, constraints=constraints), replace(
        start, positions=positions
    )


def friction_weights(atoms: int, files: SpecialFiles) -> Floats:
    block = files.block("friction", "FRICTIONSPEC", "integrator")
    if len(block.lines) != atoms:
        raise InputError(
            f"there are {len(block.lines)} coefficients for {atoms} atoms", block.where
        )
    last_words = replace(block, lines=[(number, text.split()[-1]) for number, text in block.lines])
    return np.array([fields.real("the coefficient", 0) for fields in _lines(last_words)])
