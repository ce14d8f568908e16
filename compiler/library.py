"""Finds specs by name: in a user's files, or in the shipped library."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import mdl.stdlib
from mdl.compiler.cache import remember
from mdl.dsl import syntax
from mdl.dsl.diagnostics import Source
from mdl.dsl.modules import Loader, Module, Spec

STDLIB = Path(mdl.stdlib.__file__).parent


def parse_module(source: Source) -> tuple[syntax.Item, ...]:
    def parse() -> tuple[syntax.Item, ...]:
        from mdl.dsl.parser import parse  # a warm run never loads Lark

        return parse(source)

    return remember("syntax", (source.name, source.text), parse)


def parse_expression(source: Source) -> syntax.Expression:
    def parse() -> syntax.Expression:
        from mdl.dsl.parser import parse_expression

        return parse_expression(source)

    return remember("expressions", (source.name, source.text), parse)


@cache
def shipped() -> Loader:
    return Loader(STDLIB, lambda path: path.read_text(encoding="utf-8"), parse_module)


class Library:
    """A user's specs go by their own names, and the library's by `module.name`."""

    def __init__(self, paths: Sequence[Path] = (), read: Callable[[Path], str] = Path.read_text) -> None:
        loader = shipped().reading_with(read)
        self.modules: list[Module] = [loader.load(path) for path in paths]

    def matches(self, name: str) -> list[Spec]:
        *folders, last = name.split(".")
        if not folders:
            found = [module.specs[name] for module in self.modules if name in module.specs]
            return list({id(spec): spec for spec in found}.values())
        path = STDLIB.joinpath(*folders).with_suffix(".mdl") if all(map(str.isidentifier, folders)) else STDLIB
        specs = shipped().load(path).specs if path.is_file() else {}
        return [specs[last]] if last in specs else []

    def __getitem__(self, name: str) -> Spec:
        (spec,) = self.matches(name)
        return spec

    def names(self) -> list[str]:
        own = [name for module in self.modules for name in module.specs]
        return own + [
            ".".join([*path.relative_to(STDLIB).with_suffix("").parts, name])
            for path in sorted(STDLIB.rglob("*.mdl"))
            for name in shipped().load(path).specs
        ]
