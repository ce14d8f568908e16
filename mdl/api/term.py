"""A spec, for Python programs and notebooks."""

import os
from pathlib import Path

from mdl.compiler.library import Library, definition_of
from mdl.dsl.diagnostics import Source, suggest
from mdl.dsl.modules import Module, Spec
from mdl.dsl.typeset import typeset
from mdl.runtime.errors import InputError
from mdl.runtime.formats.text import read_text


class Term:
    """A checked spec. In a notebook it shows as typeset mathematics."""

    def __init__(self, spec: Spec, module: Module | None, use: str) -> None:
        """Private: use `from_string`, `from_file` or `from_library`."""
        self._spec, self._module, self._use = spec, module, use

    @staticmethod
    def from_string(text: str, name: str | None = None) -> "Term":
        """`name` is needed if the text defines several specs."""
        return _chosen(Library(read=read_text).module_of(Source("<string>", text), Path()), name)

    @staticmethod
    def from_file(path: str | os.PathLike[str], name: str | None = None) -> "Term":
        return _chosen(Library([Path(path)], read_text).modules[0], name)

    @staticmethod
    def from_library(name: str) -> "Term":
        """One that `mdlc list` shows, such as "gromos.bonded.torsion"."""
        if not (found := Library().matches(name)):
            raise InputError(
                f"the library has no `{name}`",
                hint=suggest(name, Library().names(), "see `mdlc list`"),
            )
        return Term(found[0], None, name)

    @property
    def name(self) -> str:
        return self._spec.name

    @property
    def units(self) -> dict[str, str]:
        """Of each parameter: that in which a bare number is taken."""
        return {name: str(each.dimension) for name, each in self._spec.parameters.items()}

    def latex(self) -> str:
        return typeset(definition_of(self._spec))

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        return definition_of(self._spec).span.text


def _chosen(module: Module, name: str | None) -> Term:
    if name is None and len(module.specs) == 1:
        (name,) = module.specs
    if name is None or name not in module.specs:
        problem = (
            f"has no spec `{name}`"
            if name
            else f"has {len(module.specs)} specs, so one must be named"
        )
        raise InputError(f"{module.source.name} {problem}", hint=suggest(name or "", module.specs))
    return Term(module.specs[name], module, name)
