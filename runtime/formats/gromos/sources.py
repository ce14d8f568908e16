"""What the special methods of a GROMOS run are read from, besides the input file."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.gromos.blocks import Block, BlockFile
from mdl.runtime.formats.gromos.imd_draft import InputDraft, Method
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, System

# From the state of a run and its configuration, the lines of a block for the next run to start from.
StateWriter = Callable[[Mapping[str, Floats], Configuration], Iterator[str]]

_ATOM_NUMBER_COLUMN = 17
_MAY_HOLD_MORE = ("refpos", "posresspec", "friction")  # they are often whole configurations
_OF_OTHER_METHODS = (
    "DISTANCERESSPEC",
    "DFRESSPEC",
    "PERTDISRESSPEC",
    "PERTDFRESSPEC",
    "PERTPOLPARAM",
    "SCALEDINTERACTIONS",
)


class Sources:
    def __init__(
        self,
        files: Mapping[str, Path],
        draft: InputDraft,
        settings: Settings,
        saved: Mapping[str, Block],
        start: Configuration,
    ) -> None:
        self._paths, self._files = files, dict[str, BlockFile]()
        self.methods, self.settings, self.saved, self.start = draft.methods, settings, saved, start
        self.from_file = start.in_file_frame(np.eye(3)).T
        self.writers: list[StateWriter] = []

    def has(self, flag: str) -> bool:
        return flag in self._paths

    def file(self, flag: str, needed_by: Location | None) -> BlockFile:
        if flag not in self._paths:
            raise InputError(f"this needs a `{flag}` file", needed_by, f"give --{flag}")
        if flag not in self._files:
            self._files[flag] = BlockFile(self._paths[flag], f"`{flag}` file")
        return self._files[flag]

    def state(self, name: str, method: Method, switch: str) -> Block:
        if name not in self.saved:
            raise method.error(
                f"{switch} asks for the block {name}, which the configuration does not have",
                f"set {switch} to 0",
            )
        return self.saved[name]

    def finish(self) -> None:
        for flag in sorted(self._paths.keys() - self._files.keys() - {"topo", "conf", "input"}):
            raise InputError(
                f"nothing in the settings uses the `{flag}` file", Location(self._paths[flag])
            )
        for flag, file in self._files.items():
            if file.is_blank:
                raise InputError("this file is empty", Location(file.path))
            for name, block in () if flag in _MAY_HOLD_MORE else file.unread.items():
                if name not in _OF_OTHER_METHODS and not block.is_empty:
                    raise InputError(f"the block {name} is unknown or not implemented", block.where)


def atom_number(fields: Fields, system: System) -> int:
    return fields.integer("an atom", 1, len(system.atoms)) - 1


def labelled_atoms(block: Block, count: int) -> list[int]:
    """Of lines that start as those of a configuration do."""
    lines = [(number, _from_atom_number(text)) for number, text in block.lines]
    return [each.integer("the atom", 1, count) - 1 for each in replace(block, lines=lines).rows()]


def _from_atom_number(text: str) -> str:
    """Labels may be blank or run together, so columns count, unless tabs have done away with them."""
    return " ".join(text.split()[3:]) if "\t" in text else text[_ATOM_NUMBER_COLUMN:]


def last_column(
    block: Block, name: str, count: int, read: Callable[[Fields, str], float]
) -> Floats:
    """One value for each atom, at the end of its line."""
    if len(block.lines) != count:
        raise InputError(
            f"{block.name} has {len(block.lines)} lines for {count} atoms", block.where
        )
    return np.array(
        [
            read(Fields(block.name, block.where.path, [(n, text.split()[-1])], n), name)
            for n, text in block.lines
        ]
    )
