"""Checks the definitions that are functions of some atoms: terms, sites and constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from mdl.dsl import graph, syntax
from mdl.dsl.builtins import Arguments
from mdl.dsl.diagnostics import Span, SpecError
from mdl.dsl.expressions import Branch, Evaluator, misplaced
from mdl.dsl.graph import Input, Node
from mdl.dsl.operators import conform, number, shaped
from mdl.dsl.parameters import Parameter, check_declaration
from mdl.dsl.units import CHARGE, ENERGY, LENGTH, MASS, TIME, Dimension
from mdl.dsl.values import Atom, Builtin, Operand, PerAtom, Quantity, Scope, Value, from_components

DISTANCE = graph.leaf(Input("distance"))
LAMBDA = graph.leaf(Input("global", "lambda"))
VOLUME = graph.leaf(Input("global", "volume"))
ATOM_PROPERTIES = {"atom.charge": CHARGE, "atom.mass": MASS}  # no parameter can have such a name
RESULTS = {"term": "energy", "pair": "energy", "site": "offset", "constraint": "deviation"}
_GEOMETRY = ("displacement", "position")


@dataclass(frozen=True)
class Table:
    """A function that the spec only declares."""

    arguments: tuple[Dimension, ...]
    result: Dimension


@dataclass(frozen=True)
class Term:
    name: str
    kind: str
    atoms: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    tables: Mapping[str, Table]
    results: tuple[Node, ...]  # three for a site, and else one
    branches: tuple[Branch, ...]
    span: Span

    @property
    def is_pair(self) -> bool:
        return self.kind == "pair"

    @property
    def energy(self) -> Node:
        """Of a site, some mixture of its components, whose derivatives test them all."""
        return graph.total(
            graph.constant(1 + at / 2) * part for at, part in enumerate(self.results)
        )


def check_term(definition: syntax.Definition, module: Scope) -> Term:
    kind, name = definition.kind, definition.name
    _check_atoms(definition)
    scope = Scope(_term_scope(module, kind)).expect(definition.body)
    for index, atom in enumerate(definition.atoms):
        scope.define(atom, Atom(index))
    evaluator = Evaluator()
    parameters: dict[str, Parameter] = {}
    tables: dict[str, Table] = {}
    results: list[tuple[Node, ...]] = []
    for statement in definition.body:
        match statement:
            case syntax.Declaration(keyword="param"):
                parameter = check_declaration(statement, scope, module, ("atom",))
                scope.define(statement.name, _parameter_value(parameter))
                parameters[parameter.name] = parameter
            case syntax.Table():
                tables[statement.name.text] = table = _declare_table(statement, evaluator)
                call = partial(_call_table, statement.name.text, table)
                scope.define(statement.name, Builtin((len(table.arguments),), call))
            case syntax.Let():
                scope.define(statement.name, evaluator.let(statement, scope))
            case syntax.Result() if statement.keyword == RESULTS[kind]:
                results.append(_result(kind, evaluator.operand(statement.value, scope)).nodes)
            case syntax.Assignment(target=target):
                hint = f"write `{RESULTS[kind]} value`, with no `=`"
                hint = (
                    hint
                    if target.span.text == RESULTS[kind]
                    else f"write `let {target.span.text} = ...`"
                )
                misplaced(statement, "a term", hint)
            case _:
                hint = f"it holds `param`, `table`, `let` and `{RESULTS[kind]}` lines"
                misplaced(statement, f"a {kind}", hint)
    if not results:
        message = f"`{name.text}` has no {RESULTS[kind]}"
        raise SpecError(message, name.span, hint=f"end it with `{RESULTS[kind]} value`")

    totals = [graph.total(parts) for parts in zip(*results, strict=True)]
    final = graph.rewrite(totals, {pair_distance(): DISTANCE} if kind == "pair" else {})
    branches = [
        replace(each, node=final[each.node]) for each in evaluator.branches if each.node in final
    ]
    atoms = tuple(atom.text for atom in definition.atoms)
    term = Term(
        name.text,
        kind,
        atoms,
        parameters,
        tables,
        tuple(map(final.__getitem__, totals)),
        tuple(branches),
        name.span,
    )
    _check_inputs(term)
    return term


def _check_atoms(definition: syntax.Definition) -> None:
    kind, name = definition.kind, definition.name
    if kind == "pair" and len(definition.atoms) != 2:
        hint = f"write `pair {name.text}(i, j)`, or `term` for any other number"
        raise SpecError("a pair term has two atoms", name.span, hint=hint)
    if kind != "term" and not definition.atoms:
        raise SpecError(
            f"a {kind} needs atoms", name.span, hint=f"write `{kind} {name.text}(i, j)`"
        )


def _term_scope(module: Scope, kind: str) -> Scope:
    given: dict[str, Value] = {
        "lambda": Quantity((LAMBDA,)),
        "time": Quantity((graph.leaf(Input("global", "time")),), TIME),
    }
    for name, dimension in ATOM_PROPERTIES.items():
        given[name.removeprefix("atom.")] = PerAtom(name, (), dimension)
    if kind == "term":
        given |= {"volume": Quantity((VOLUME,), LENGTH**3), "sum": Builtin((1,), _sum)}
    given = {name: value for name, value in given.items() if name not in module.values}
    return Scope(module, given | ({"r": Quantity((DISTANCE,), LENGTH)} if kind == "pair" else {}))


def _result(kind: str, operand: Operand[Value]) -> Quantity:
    if kind == "constraint":
        return shaped(operand, ()).value
    if kind == "site":
        return conform(operand, (3,), LENGTH, "an offset")
    return conform(operand, (), ENERGY, "an energy")


def _sum(arguments: Arguments) -> Quantity:
    value = number(arguments[0]).value
    if any(node.op == "sum" for node in graph.walk(value.nodes)):
        raise SpecError(
            "a sum cannot hold another", arguments[0].span, hint="take the inner one out"
        )
    return value.map(partial(graph.apply, "sum"))


def _declare_table(table: syntax.Table, evaluator: Evaluator) -> Table:
    if len(table.arguments) not in (1, 2):
        hint = f"write the unit of each, as in `table {table.name.text}(nm): kJ/mol`"
        raise SpecError("a table has one argument or two", table.span, hint=hint)
    *arguments, result = (evaluator.unit(each).dimension for each in (*table.arguments, table.unit))
    return Table(tuple(arguments), result)


def _call_table(name: str, table: Table, arguments: Arguments) -> Quantity:
    nodes = [
        conform(argument, (), dimension, f"the argument of `{name}`").node
        for argument, dimension in zip(arguments, table.arguments, strict=True)
    ]
    return Quantity(
        (graph.apply("call", graph.leaf(Input("function", name)), *nodes),), table.result
    )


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


def _check_inputs(term: Term) -> None:
    outside_sums = graph.walk(term.results, stop=lambda node: node.op == "sum")
    kinds = {node.input.kind for node in outside_sums if node.input}
    if term.is_pair and kinds & {*_GEOMETRY}:
        message = "a pair term depends on its atoms' positions only through `r`"
        raise SpecError(
            message, term.span, hint="make it a `term`, and attach it to a list of atoms"
        )
    if term.kind == "site" and "position" in kinds:
        message = "an offset cannot depend on `position`"
        raise SpecError(
            message, term.span, hint="it counts from the first atom: use `displacement`"
        )
    if any(node.op == "sum" for node in outside_sums) and kinds & {*_GEOMETRY, "atom parameter"}:
        message = "a term with a sum has one energy, so its atoms can appear only inside sums"
        raise SpecError(message, term.span, hint="make the other part a term of its own")
