"""Checks `term` and `pair` definitions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from mdl.dsl import graph, syntax
from mdl.dsl.diagnostics import Span, SpecError
from mdl.dsl.expressions import Branch, Evaluator, misplaced
from mdl.dsl.graph import Input, Node
from mdl.dsl.operators import conform
from mdl.dsl.parameters import Parameter, check_declaration
from mdl.dsl.units import CHARGE, ENERGY, LENGTH, MASS, TIME
from mdl.dsl.values import Atom, PerAtom, Quantity, Scope, Value, from_components

DISTANCE = graph.leaf(Input("distance"))
LAMBDA = graph.leaf(Input("global", "lambda"))
ATOM_PROPERTIES = {"atom.charge": CHARGE, "atom.mass": MASS}  # no parameter can have such a name


@dataclass(frozen=True)
class Term:
    name: str
    atoms: tuple[str, ...]
    is_pair: bool
    parameters: Mapping[str, Parameter]
    energy: Node
    branches: tuple[Branch, ...]
    span: Span


def check_term(definition: syntax.Definition, module: Scope) -> Term:
    is_pair = definition.kind == "pair"
    _check_atoms(definition)
    scope = Scope(_term_scope(module, is_pair)).expect(definition.body)
    for index, atom in enumerate(definition.atoms):
        scope.define(atom, Atom(index))
    evaluator = Evaluator()
    parameters: dict[str, Parameter] = {}
    energies: list[Node] = []
    for statement in definition.body:
        match statement:
            case syntax.Declaration(keyword="param"):
                parameter = check_declaration(statement, scope, module, ("atom",))
                scope.define(statement.name, _parameter_value(parameter))
                parameters[parameter.name] = parameter
            case syntax.Let():
                scope.define(statement.name, evaluator.let(statement, scope))
            case syntax.Result(keyword="energy"):
                energy = conform(evaluator.operand(statement.value, scope), (), ENERGY, "an energy")
                energies.append(energy.node)
            case syntax.Assignment(name=name):
                hint = "write `energy value`, with no `=`"
                hint = hint if name.text == "energy" else f"write `let {name.text} = ...`"
                misplaced(statement, "a term", hint)
            case _:
                misplaced(statement, "a term", "a term holds `param`, `let` and `energy` lines")
    if not energies:
        message = f"`{definition.name.text}` has no energy"
        raise SpecError(message, definition.name.span, hint="end it with `energy value`")
    total = graph.total(energies)
    radial = _in_terms_of_distance(total, definition) if is_pair else graph.rewrite([total], {})
    return Term(
        name=definition.name.text,
        atoms=tuple(atom.text for atom in definition.atoms),
        is_pair=is_pair,
        parameters=parameters,
        energy=radial[total],
        branches=tuple(
            Branch(radial[branch.node], branch.span)
            for branch in evaluator.branches
            if branch.node in radial
        ),
        span=definition.name.span,
    )


def _check_atoms(definition: syntax.Definition) -> None:
    name = definition.name
    if definition.kind == "pair" and len(definition.atoms) != 2:
        hint = f"write `pair {name.text}(i, j)`, or `term` for any other number"
        raise SpecError("a pair term has two atoms", name.span, hint=hint)
    if not definition.atoms:
        raise SpecError("a term needs atoms", name.span, hint=f"write `term {name.text}(i, j)`")


def _term_scope(module: Scope, is_pair: bool) -> Scope:
    given: dict[str, Value] = {
        "lambda": Quantity((LAMBDA,)),
        "time": Quantity((graph.leaf(Input("global", "time")),), TIME),
    }
    for name, dimension in ATOM_PROPERTIES.items():
        given[name.removeprefix("atom.")] = PerAtom(name, (), dimension)
    given = {name: value for name, value in given.items() if name not in module.values}
    return Scope(module, given | ({"r": Quantity((DISTANCE,), LENGTH)} if is_pair else {}))


def parameter_leaf(name: str, component: int = 0) -> Node:
    return graph.leaf(Input("parameter", name, (component,)))


def _parameter_value(parameter: Parameter) -> Value:
    if parameter.per:
        return PerAtom(parameter.name, parameter.shape, parameter.dimension)
    leaves = partial(parameter_leaf, parameter.name)
    return from_components(parameter.shape, parameter.dimension, leaves)


def pair_distance() -> Node:
    """The graph of `distance(i, j)` for the first two atoms."""
    parts = [graph.leaf(Input("displacement", index=(0, 1, axis))) for axis in range(3)]
    return graph.apply("sqrt", graph.total(part * part for part in parts))


def _in_terms_of_distance(energy: Node, definition: syntax.Definition) -> dict[Node, Node]:
    """Replace `distance(i, j)` by `r`, and refuse any other geometry."""
    radial = graph.rewrite([energy], {pair_distance(): DISTANCE})
    if any(
        source.kind in ("displacement", "position") for source in graph.inputs([radial[energy]])
    ):
        raise SpecError(
            "a pair term depends on its atoms' positions only through `r`",
            definition.name.span,
            hint="make it a `term`, and attach it to a list of atoms",
        )
    return radial
