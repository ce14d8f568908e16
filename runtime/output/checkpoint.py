"""Checkpoints. The format is described in docs/output.md, and every version must stay readable."""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.text import read_text
from mdl.runtime.model.arrays import Floats
from mdl.runtime.output.files import write_atomically
from mdl.runtime.project.loading import Project

VERSION = 1
CURRENT, PREVIOUS = "checkpoint.npz", "checkpoint_previous.npz"
_LONGEST_SHOWN = 12
_MAY_CHANGE = ("steps", "origins", "print_every")


@dataclass(frozen=True)
class Checkpoint:
    state: Mapping[str, Floats]
    inputs: Mapping[str, Any]  # what the run was made from
    file_sizes: Mapping[str, int]  # of the files that grow, in bytes
    is_fallback: bool = False

    @property
    def step(self) -> int:
        return int(self.state["step"][0, 0])


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    header = {"version": VERSION, "inputs": checkpoint.inputs, "file_sizes": checkpoint.file_sizes}
    arrays: dict[str, Any] = {f"state.{name}": values for name, values in checkpoint.state.items()}
    content = io.BytesIO()
    np.savez(content, header=np.array(json.dumps(header)), **arrays)
    write_atomically(folder / CURRENT, content.getvalue(), previous=folder / PREVIOUS)


def read_checkpoint(folder: Path) -> Checkpoint:
    """The latest one that is whole. The archive has a checksum for each of its members."""
    for path in folder / CURRENT, folder / PREVIOUS:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").item())
        except (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile):
            continue
        if header["version"] > VERSION:
            message = f"this checkpoint has format {header['version']}, and this mdl knows up to {VERSION}"
            raise InputError(message, Location(path), "resume it with a newer mdl")
        state = {name.removeprefix("state."): values for name, values in arrays.items()}
        return Checkpoint(state, header["inputs"], header["file_sizes"], path.name == PREVIOUS)
    problem = "its checkpoint is damaged" if (folder / CURRENT).exists() else "it has no checkpoint"
    raise InputError(f"cannot resume from this folder: {problem}", Location(folder))


def describe_inputs(project: Project) -> dict[str, Any]:
    described = {f"the file {path.name}": _digest(read_text(path)) for path in project.system_files}
    described["the files"] = _digest("".join(sorted(described.values())))
    for source in project.library.own_sources():
        described[f"the spec {Path(source.name).name}"] = _digest(
            " ".join(re.sub("#.*", "", source.text).split())
        )
    described["the terms"] = _digest(json.dumps(project.term_tables, sort_keys=True))
    return dict(json.loads(json.dumps(described | dict(_flattened("", project.settings)))))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def require_same_inputs(checkpoint: Checkpoint, inputs: Mapping[str, Any], folder: Path) -> None:
    """A setting that only one of the two knows is one that came with another release."""
    changed = [
        name if name.startswith("the ") else f"{name} (from {old} to {inputs[name]})"
        for name, old in checkpoint.inputs.items()
        if inputs.get(name, old) != old
    ]
    if changed:
        message = f"cannot resume, since the input has changed: {', '.join(changed)}"
        raise InputError(
            message, Location(folder), "change it back, or start a new run from final.cnf"
        )


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if is_dataclass(value) or isinstance(value, tuple) or value is None:
        yield (
            name or "settings",
            len(value) if isinstance(value, tuple) else "off" if value is None else "on",
        )
    if is_dataclass(value):
        value = {
            each.name: getattr(value, each.name)
            for each in fields(value)
            if each.name not in _MAY_CHANGE
        }
    if isinstance(value, Mapping | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
            yield from _flattened(f"{name}.{key}".lstrip("."), item)
    elif value is not None:
        plain = sorted(value) if isinstance(value, frozenset) else np.asarray(value).tolist()
        yield name, _digest(repr(plain)) if np.size(plain) > _LONGEST_SHOWN else plain
