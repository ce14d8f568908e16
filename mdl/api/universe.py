"""The output of a run, for MDAnalysis."""

import os
from pathlib import Path
from typing import Any

from mdl.runtime.analysis.universe import RunFolder


def universe(folder: str | os.PathLike[str] = "out") -> Any:
    """An MDAnalysis Universe of a run's trajectory, with bonds, charges and masses, in its Å and ps."""
    return RunFolder(Path(folder)).universe()
