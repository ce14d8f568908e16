"""Perturbs any term, given which of its parameters have a second value.

The parameters named here belong to no spec. A use of a term may give them beside its own.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from mdl.compiler.derivatives import PARAMETER_KINDS
from mdl.compiler.library import function_graph
from mdl.dsl import graph
from mdl.dsl.graph import Input, Node
from mdl.dsl.loops import distance_between
from mdl.dsl.parameters import parameter_leaf
from mdl.dsl.terms import LAMBDA, Term

AT_END = ".b"  # after the name of a parameter
UNDECLARED = "use."
CUTOFF, SCALE = "use.cutoff", "use.scale"
LIFTED, FOURTH = "use.lifted", "atom.fourth"  # a pair's distance has a fourth component
SOFT_CORE = "use.core", "use.core_power", "use.core_exponent"
# Two lambdas of a titratable site, and whether that has just one, for Hamiltonian interpolation.
SHARE = "use.first_lambda", "use.second_lambda", "use.is_single"
HIDDEN = "use.hidden_n", "use.hidden_m"
# Coefficients of the lambda that weighs the two states, and of the one that their specs see.
PATH, SOFT_PATH = (tuple(f"use.{name}.{k}" for k in "abcde") for name in ("path", "soft_path"))
PLAIN_PATH = 0.0, 0.0, 0.0, 1.0, 0.0


@dataclass(frozen=True)
class Mixing:
    of: Literal["parameters", "energies"] = "parameters"
    power: float = 1.0  # of the two states' weights
    # Parameters of which it is the cosine or the square that is mixed, wherever that is taken.
    through: Mapping[str, Literal["cosine", "square"]] = field(default_factory=dict)


def modified(term: Term, given: Collection[str]) -> Term:
    """A listed pair is cut off first, so that a soft core acts on that test too."""
    energy, distance = term.results[0], distance_between(0, 1)
    if CUTOFF in given:
        is_within = graph.apply("lt", distance, parameter_leaf(CUTOFF))
        energy = graph.select(is_within, energy, graph.ZERO)
    if SOFT_CORE[0] in given:
        core, *powers = map(parameter_leaf, SOFT_CORE)
        energy = graph.substitute(
            energy, {distance: _call("softened", distance, core, LAMBDA, *powers)}
        )
    if LIFTED in given:
        fourths = ([graph.leaf(Input("atom parameter", FOURTH, (atom, 0)))] for atom in range(2))
        (apart,) = function_graph("four_dimensions.apart", [distance], *fourths)
        energy = graph.substitute(energy, {distance: apart})
    if SHARE[-1] in given:
        energy *= internal_share()
    if SCALE in given:
        energy *= parameter_leaf(SCALE)
    return replace(term, results=(energy, *term.results[1:]))


def perturbed(term: Term, changed: Collection[str], mixing: Mixing, given: Collection[str]) -> Term:
    at_end = {
        graph.leaf(source): graph.leaf(replace(source, name=source.name + AT_END))
        for source in graph.inputs(term.roots)
        if source.kind in PARAMETER_KINDS and source.name in changed
    }
    weighing = _own_lambda(PATH, given)
    if mixing.of == "energies":
        softening = _own_lambda(SOFT_PATH, given)
        first = graph.substitute(term.energy, {LAMBDA: softening})
        last = graph.substitute(term.energy, at_end | {LAMBDA: graph.ONE - softening})
        term = replace(term, results=(mixture(first, last, mixing.power, weighing),))
    else:
        mixed = [
            *at_end,
            *(_taken(parameter_leaf(name), how) for name, how in mixing.through.items()),
        ]
        term = term.rewritten(
            {
                a: mixture(a, b, mixing.power, weighing)
                for a in mixed
                if (b := graph.substitute(a, at_end)) is not a
            }
            | {LAMBDA: weighing}
        )
    if HIDDEN[0] in given:
        factor = _call("hidden", weighing, *map(parameter_leaf, HIDDEN))
        term = replace(term, results=(term.energy * factor,))
    return term


def internal_share() -> Node:
    return _call("internal_share", *map(parameter_leaf, SHARE))


def mixture(a: Node, b: Node, power: float, weighing: Node = LAMBDA) -> Node:
    return _call("mixture", a, b, weighing, graph.constant(power))


def _taken(node: Node, how: str) -> Node:
    return (
        graph.apply("cos", node) if how == "cosine" else graph.apply("pow", node, graph.constant(2))
    )


def _own_lambda(coefficients: Sequence[str], given: Collection[str]) -> Node:
    return (
        _call("path", LAMBDA, *map(parameter_leaf, coefficients))
        if coefficients[0] in given
        else LAMBDA
    )


def _call(function: str, *arguments: Node) -> Node:
    return function_graph(f"perturbation.{function}", *([each] for each in arguments))[0]
