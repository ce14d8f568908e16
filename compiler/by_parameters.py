"""The derivative of a term by one of its parameters, as a term. Its forces are then those of the forces."""

from collections.abc import Collection
from dataclasses import replace

from mdl.compiler.derivatives import PARAMETER_KINDS, as_varying
from mdl.compiler.end_states import UNDECLARED
from mdl.compiler.listed_terms import through_sums
from mdl.dsl import graph
from mdl.dsl.graph import Input
from mdl.dsl.terms import DISTANCE, LAMBDA, Term

_BY = f"{UNDECLARED}by."


def derivative_key(parameter: str, component: int) -> str:
    """A use that has this among its parameters stands for the derivative."""
    return f"{_BY}{parameter}.{component}"


def differentiated(term: Term, given: Collection[str]) -> Term:
    """The parameter moves alike for all instances and atoms. Lambda stands in for that move."""
    keys = [key.removeprefix(_BY).rpartition(".") for key in given if key.startswith(_BY)]
    for name, _, component in keys:
        hidden = {
            node: graph.leaf(as_varying(Input("parameter", f"{UNDECLARED}{at}", (0,))))
            for at, node in enumerate((DISTANCE, LAMBDA))
        }
        moved = {
            graph.leaf(source): graph.leaf(source) + LAMBDA
            for source in graph.inputs([term.energy])
            if source.kind in PARAMETER_KINDS
            and (source.name, source.index[-1]) == (name, int(component))
        }
        slope = through_sums(graph.substitute(term.energy, hidden | moved)).dvdl
        shown = {stand_in: node for node, stand_in in hidden.items()} | {LAMBDA: graph.ZERO}
        term = replace(term, results=(graph.substitute(slope, shown),))
    return term
