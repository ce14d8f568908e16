"""Gives a spec's parameters their values. Those that are the same everywhere become constants."""

from dataclasses import dataclass

import numpy as np

from mdl.dsl import graph
from mdl.dsl.graph import Input, Node
from mdl.dsl.parameters import Parameter
from mdl.dsl.terms import Term
from mdl.runtime.errors import InputError
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import Atoms, Parameters


@dataclass(frozen=True)
class Bound:
    energy: Node
    varying: dict[str, Floats]  # each with its components along the last axis

    def values(self, source: Input) -> Floats:
        return self.varying[source.name][..., source.index[-1]]


def value_of(spec: str, parameter: Parameter, given: Parameters) -> Floats:
    """The value given, or else the default, with its components along one last axis."""
    if parameter.name in given:
        value = np.asarray(given[parameter.name], float)
        return value.reshape(*value.shape[: value.ndim - len(parameter.shape)], -1)
    if parameter.default is None:
        raise InputError(f"`{spec}` needs a value for `{parameter.name}`, which has no default")
    return np.array(parameter.default)


def bind(term: Term, given: Parameters, atoms: Atoms) -> Bound:
    values = {name: value_of(term.name, each, given) for name, each in term.parameters.items()}
    values |= {"atom.charge": atoms.charges[:, None], "atom.mass": atoms.masses[:, None]}
    constants = {
        graph.leaf(source): graph.constant(values[source.name][source.index[-1]])
        for source in graph.inputs([term.energy])
        if source.kind in ("parameter", "atom parameter") and values[source.name].ndim == 1
    }
    varying = {name: value for name, value in values.items() if value.ndim > 1}
    return Bound(graph.substitute(term.energy, constants), varying)
