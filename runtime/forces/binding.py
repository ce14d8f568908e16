"""Gives a spec's parameters their values. Those that are the same everywhere become constants."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mdl.compiler.derivatives import PARAMETER_KINDS
from mdl.compiler.tables import Meaning, expand_calls, formula_meaning, spline_meaning
from mdl.dsl import graph
from mdl.dsl.graph import Input, Node
from mdl.dsl.parameters import Parameter
from mdl.dsl.terms import Term, parameter_leaf
from mdl.runtime.errors import InputError
from mdl.runtime.model.arrays import Floats, Parameters
from mdl.runtime.model.system import Atoms, Functions, Splines


@dataclass(frozen=True)
class Bound:
    results: tuple[Node, ...]
    varying: dict[str, Floats]  # each with its components along the last axis
    table: Floats

    @property
    def energy(self) -> Node:
        return self.results[0]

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


def bind(
    term: Term, given: Parameters, functions: Functions, atoms: Atoms, table_offset: int = 0
) -> Bound:
    """`table_offset` is where this term's coefficients will start in the kernel's table."""
    values = {name: value_of(term.name, each, given) for name, each in term.parameters.items()}
    values |= {"atom.charge": atoms.charges[:, None], "atom.mass": atoms.masses[:, None]}
    meanings, table = dict[str, Meaning](), np.zeros(0)
    for name in term.tables:
        if not isinstance(function := functions[name], Splines):
            meanings[name] = partial(formula_meaning, function)
            continue
        layouts = []
        for spline in function.choices:
            layouts.append(spline.layout(table_offset + len(table)))
            table = np.append(table, spline.coefficients)
        values[f"table.{name}"] = np.array(layouts)[function.which if len(layouts) > 1 else 0]
        leaves = [parameter_leaf(f"table.{name}", at) for at in range(len(layouts[0]))]
        meanings[name] = partial(spline_meaning, leaves)

    expanded = expand_calls(term.results, meanings)
    results = [expanded[node] for node in term.results]
    constants = {
        graph.leaf(source): graph.constant(values[source.name][source.index[-1]])
        for source in graph.inputs(results)
        if source.kind in PARAMETER_KINDS and values[source.name].ndim == 1
    }
    varying = {name: value for name, value in values.items() if value.ndim > 1}
    return Bound(tuple(graph.substitute(node, constants) for node in results), varying, table)
