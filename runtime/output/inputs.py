"""What a run was made from, so that it is not resumed with anything else."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.text import read_bytes, read_text
from mdl.runtime.output.checkpoint import Checkpoint
from mdl.runtime.project.loading import Project

_LONGEST_SHOWN = 12
_MAY_CHANGE = ("steps", "origins", "print_every")


def describe_inputs(project: Project) -> dict[str, Any]:
    described = {f"the file {path.name}": _digest(_content(path)) for path in project.system_files}
    described["the files"] = _digest("".join(sorted(described.values())))
    for source in project.library.own_sources():
        described[f"the spec {Path(source.name).name}"] = _digest(
            " ".join(re.sub("#.*", "", source.text).split())
        )
    described["the terms"] = _digest(json.dumps(project.term_tables, sort_keys=True))
    return dict(
        json.loads(
            json.dumps(described | dict(project.options) | dict(_flattened("", project.settings)))
        )
    )


def _content(path: Path) -> str:
    """A text may be saved in another way without being another."""
    return raw.hex() if (raw := read_bytes(path)).startswith(b"MTZ ") else read_text(path)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def changed_inputs(checkpoint: Checkpoint, inputs: Mapping[str, Any]) -> list[str]:
    """A setting that only one of the two knows is one that came with another release."""
    return [
        name if name.startswith("the ") else f"{name} (from {old} to {inputs[name]})"
        for name, old in checkpoint.inputs.items()
        if inputs.get(name, old) != old
    ]


def require_same_inputs(checkpoint: Checkpoint, inputs: Mapping[str, Any], folder: Path) -> None:
    if changed := changed_inputs(checkpoint, inputs):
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
