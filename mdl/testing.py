"""For a user's own tests."""

import os
import warnings
from pathlib import Path

from mdl.compiler.library import Library
from mdl.compiler.target import Target, processor
from mdl.dsl.terms import Term
from mdl.runtime.checking.check import check_term
from mdl.runtime.formats.text import read_text

__all__ = ["check_spec"]


def check_spec(path: str | os.PathLike[str], *, seed: int = 0) -> None:
    """Does what `mdlc check` does for one file.

    Raises AssertionError if a compiled energy or derivative is wrong, or if the file has no term.
    Warns of each term with a branch that could not be reached.
    """
    __tracebackhide__ = True
    (module,) = Library([Path(path)], read_text).modules
    targets = [Target(processor(), "mixed"), Target(processor(), "double")]
    verdicts = [
        check_term(spec, targets, seed) for spec in module.specs.values() if isinstance(spec, Term)
    ]
    if not verdicts:
        raise AssertionError(f"there is no term to check in {path}")
    if failed := [str(verdict) for verdict in verdicts if not verdict.passed]:
        raise AssertionError("\n".join(failed))
    for verdict in verdicts:
        if verdict.missed:
            warnings.warn(str(verdict), stacklevel=2)
