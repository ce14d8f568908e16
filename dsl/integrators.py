"""Checks `integrator` and `coupling` definitions."""

from collections.abc import Iterable, Sequence
from functools import partial

from mdl.dsl import graph, program, syntax
from mdl.dsl.builtins import Arguments
from mdl.dsl.diagnostics import Span, SpecError, suggest
from mdl.dsl.expressions import Evaluator, misplaced
from mdl.dsl.graph import Node
from mdl.dsl.operators import conform, number, require
from mdl.dsl.parameters import Parameter, check_declaration, constants
from mdl.dsl.program import BUILTIN_VARIABLES, DOMAINS, GROUPINGS, PARTITIONS, Instruction, Variable
from mdl.dsl.units import LENGTH, NUMBER
from mdl.dsl.values import Builtin, Grouping, Operand, Quantity, Scope, Shape, Value


def check_program(definition: syntax.Definition, module: Scope) -> program.Program:
    if definition.atoms:
        hint = f"write `{definition.kind} {definition.name.text} {{`"
        raise SpecError(f"a {definition.kind} moves all atoms", definition.atoms[0].span, hint=hint)
    return _Checker(definition, module).check()


class _Checker:
    def __init__(self, definition: syntax.Definition, module: Scope) -> None:
        self._definition, self._module = definition, module
        self._is_coupling = definition.kind == "coupling"
        self._evaluator = Evaluator()
        self._variables = dict(BUILTIN_VARIABLES)
        self._declared: dict[str, dict[str, Parameter]] = {"param": {}, "state": {}}
        self._reports: list[program.Reported] = []
        self._emitted: list[Instruction] = []
        self._guard: str | None = None
        self._span = definition.name.span

    def check(self) -> program.Program:
        scope = Scope(self._outer_scope()).expect(self._definition.body)
        blocks = []
        for statement in self._definition.body:
            if isinstance(statement, syntax.Declaration):
                self._declare(statement, scope)
            elif not self._is_coupling:
                self._statement(statement, scope)
            elif isinstance(statement, syntax.Nested) and statement.keyword == "at":
                hook = Instruction(_hook(statement.head, statement), None, statement.head.span)
                self._block(statement.body, scope.expect(statement.body))
                blocks.append((hook, tuple(self._emitted)))
                self._emitted = []
            else:
                misplaced(statement, "a coupling", "say when it acts: put it inside `at end { }`")
        return program.Program(
            name=self._definition.name.text,
            is_coupling=self._is_coupling,
            parameters=self._declared["param"],
            states=self._declared["state"],
            variables=self._variables,
            body=tuple(self._emitted),
            blocks=tuple(blocks),
            reports=tuple(self._reports),
            span=self._definition.name.span,
        )

    def _outer_scope(self) -> Scope:
        given: dict[str, Value] = {name: each.value for name, each in BUILTIN_VARIABLES.items()}
        given |= {name: Grouping(name, domain) for name, domain in GROUPINGS.items()}
        given |= {name: Grouping("", name) for name in ("system", "atom", "bath")}
        given["sum"] = Builtin((1, 2), self._sum)
        given["normal"] = Builtin((1,), partial(self._draw, ()))
        given["normal_vector"] = Builtin((1,), partial(self._draw, (3,)))
        own = self._module.values
        return Scope(self._module, {name: given[name] for name in given if name not in own})

    def _declare(self, declaration: syntax.Declaration, scope: Scope) -> None:
        declared = check_declaration(declaration, scope, self._module, DOMAINS)
        is_state = declaration.keyword == "state"
        variable = Variable(
            f"{self._definition.name.text}.{declared.name}",
            declared.per or "system",
            declared.shape,
            declared.dimension,
            "state" if is_state else "given",
        )
        scope.define(declaration.name, variable.value)
        self._variables[variable.name] = variable
        self._declared[declaration.keyword][declared.name] = declared

    def _block(self, body: Sequence[syntax.Statement], scope: Scope) -> None:
        for statement in body:
            self._statement(statement, scope)

    def _statement(self, statement: syntax.Statement, scope: Scope) -> None:
        self._span = statement.span
        outermost = self._guard is None and not self._is_coupling
        match statement:
            case syntax.Let(name=name):
                value = self._evaluator.let(statement, scope)
                value = number(Operand(value, statement.value.span)).value
                is_constant = not graph.inputs(value.nodes)
                scope.define(name, value if is_constant else self._store(name.text, value).value)
            case syntax.Assignment():
                self._assign(statement, scope)
            case syntax.Report() if self._guard is not None:
                misplaced(statement, "a `when`", "a report has a value on every step")
            case syntax.Report():
                self._report(statement, scope)
            case syntax.Nested(keyword="when"):
                self._when(statement, scope)
            case syntax.Stage(keyword="forces", argument=None) if outermost:
                self._emit(program.Forces())
            case syntax.Stage(keyword="hook") if outermost:
                self._emit(_hook(statement.argument, statement))
            case syntax.Stage(keyword="constrain"):
                self._constrain(statement, scope)
            case syntax.Stage():
                hint = "`forces` and `hook name` stand in an integrator, outside any `when`"
                misplaced(statement, f"this {self._definition.kind}", hint)
            case _:
                hint = "`param`, `state` and a coupling's `at` stand outermost; `energy` in a term"
                misplaced(statement, f"this {self._definition.kind}", hint)

    def _assign(self, assignment: syntax.Assignment, scope: Scope) -> None:
        name = assignment.name
        current = scope.lookup(name)
        writable = {
            variable.value: variable
            for variable in self._variables.values()
            if variable.lifetime == "state"
            or (variable.lifetime == "step" and variable.name in BUILTIN_VARIABLES)
        }
        if not isinstance(current, Quantity) or current not in writable:
            hint = "`x`, `v`, `f`, `box`, `virial`, `pressure` and any `state` can"
            raise SpecError(f"`{name.text}` cannot be changed", name.span, hint=hint)
        target = writable[current]
        operand = self._evaluator.operand(assignment.value, scope)
        value = conform(operand, target.shape, target.dimension, f"`{name.text}`")
        self._require_domain(value.nodes, target.domain, f"`{name.text}`")
        self._emit(program.Assign(target.name, tuple(enumerate(value.nodes))))

    def _report(self, report: syntax.Report, scope: Scope) -> None:
        unit = self._evaluator.unit(report.unit)
        size = graph.constant(constants(Operand(unit, report.unit.span))[0])
        operand = self._evaluator.operand(report.value, scope)
        value = conform(operand, (), unit.dimension, f"`{report.name.text}`")
        if self._domain(value.nodes) != "bath":
            self._require_domain(value.nodes, "system", "a report")
        stored = self._store(report.name.text, value.map(lambda node: node / size))
        self._reports.append(program.Reported(report.name.text, report.unit.span.text, stored.name))

    def _when(self, when: syntax.Nested, scope: Scope) -> None:
        self._span, outer = when.head.span, self._guard
        condition = self._evaluator.condition(when.head, scope)
        self._require_domain([condition], "system", "the condition of `when`")
        enabled = graph.ONE if outer is None else self._variables[outer].value.node
        # The flag itself is set on every step, or a stale one would let the block run.
        self._guard = None
        flag = self._store("when", Quantity((graph.select(condition, enabled, graph.ZERO),)))
        self._guard = flag.name
        self._block(when.body, Scope(scope).expect(when.body))
        self._guard = outer

    def _constrain(self, stage: syntax.Stage, scope: Scope) -> None:
        hint = "save them first, `let before = x`, and after the move write `constrain before`"
        message = "`constrain` needs the positions from before the move"
        if stage.argument is None:
            raise SpecError(message, stage.span, hint=hint)
        operand = self._evaluator.operand(stage.argument, scope)
        value = conform(operand, (3,), LENGTH, "the reference of `constrain`")
        if self._domain(value.nodes) != "atom":
            raise SpecError(message, operand.span, hint=hint)
        saved = [v for v in self._variables.values() if v.value == value and v.name != "x"]
        self._emit(program.Constrain((saved[0] if saved else self._store("before", value)).name))

    def _sum(self, arguments: Arguments) -> Quantity:
        value = number(arguments[0]).value
        domain = self._domain(value.nodes)
        over, grouping = "atom" if domain == "system" else domain, None
        if len(arguments) == 2:
            grouping = require(arguments[1], Grouping, "a grouping of atoms").value.name
            if not grouping:
                message = f"cannot sum into `{arguments[1].span.text}`"
                raise SpecError(message, arguments[1].span, hint=suggest("", GROUPINGS))
            self._require_domain(value.nodes, over := "atom", "a sum by group")
        target = self._temporary("sum", GROUPINGS[grouping] if grouping else "system", value)
        self._emit(program.Sum(target.name, tuple(enumerate(value.nodes)), over, grouping))
        return target.value

    def _draw(self, shape: Shape, arguments: Arguments) -> Quantity:
        domain = require(arguments[0], Grouping, "`atom`, `bath` or `system`").value.domain
        model = Quantity((graph.ZERO,) * (3 if shape else 1), NUMBER)
        target = self._temporary("normal", domain, model)
        self._emit(program.Draw(target.name))
        return target.value

    def _temporary(self, name: str, domain: str, model: Quantity) -> Variable:
        unique = (
            f"{self._definition.name.text}.{name}.{len(self._variables) - len(BUILTIN_VARIABLES)}"
        )
        self._variables[unique] = Variable(unique, domain, model.shape, model.dimension, "step")
        return self._variables[unique]

    def _store(self, name: str, value: Quantity) -> Variable:
        variable = self._temporary(name, self._domain(value.nodes), value)
        self._emit(program.Assign(variable.name, tuple(enumerate(value.nodes))))
        return variable

    def _emit(self, action: program.Action) -> None:
        self._emitted.append(Instruction(action, self._guard, self._span))

    def _domain(self, nodes: Iterable[Node]) -> str:
        """What an expression has one value for. An atom sees the values of its own groups."""
        domains = set()
        for source in graph.inputs(nodes):
            domain = self._variables[source.name].domain
            if source.via and domain not in ("system", GROUPINGS[source.via]):
                message = f"a value for each {domain} cannot be read through `{source.via}`"
                raise SpecError(message, self._span, hint="index only the part that is per bath")
            domains.add("atom" if source.via else domain)
        domains.discard("system")
        if len(domains) > 1 and not ("atom" in domains and domains <= {"atom", *PARTITIONS}):
            raise _mixed_domains(domains, self._span)
        return "atom" if len(domains) > 1 else next(iter(domains), "system")

    def _require_domain(self, nodes: Iterable[Node], wanted: str, what: str) -> None:
        domain = self._domain(nodes)
        if domain in (wanted, "system") or (wanted == "atom" and domain in PARTITIONS):
            return
        if wanted == "atom":
            raise _mixed_domains({domain, wanted}, self._span)
        one = "one value" if wanted == "system" else f"a value for each {wanted}"
        message = f"{what} has {one}, but this gives one for each {domain}"
        raise SpecError(message, self._span, hint="add them up with `sum(...)`")


def _mixed_domains(domains: set[str], span: Span) -> SpecError:
    return SpecError(
        f"this mixes values for each {' and for each '.join(sorted(domains))}",
        span,
        hint="say which bath an atom reads: `value[centre_bath]` or `value[internal_bath]`",
    )


def _hook(name: syntax.Expression | None, statement: syntax.Statement) -> program.Hook:
    if not isinstance(name, syntax.Name):
        span = statement.span if name is None else name.span
        raise SpecError("expected the name of a hook", span, hint="such as `start` or `end`")
    return program.Hook(name.text)
