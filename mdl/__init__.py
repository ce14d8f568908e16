"""A compiler for molecular simulation. These names are its Python API, which docs/python.md describes."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mdl.api.results import Evaluation, Region, Report, SimulationError, UserError
    from mdl.api.system import System
    from mdl.api.term import Term
    from mdl.api.universe import universe

__all__ = [
    "Evaluation",
    "Region",
    "Report",
    "SimulationError",
    "System",
    "Term",
    "UserError",
    "universe",
]
_HOMES = {"System": "system", "Term": "term", "universe": "universe"}


def __getattr__(name: str) -> object:
    """On demand, since every module of the compiler is imported through this one."""
    if name not in __all__:
        raise AttributeError(f"module 'mdl' has no attribute {name!r}")
    return getattr(import_module(f"mdl.api.{_HOMES.get(name, 'results')}"), name)
