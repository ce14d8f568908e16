"""`param` and `state` declarations."""

from collections.abc import Collection
from dataclasses import dataclass

from mdl.dsl import syntax
from mdl.dsl.diagnostics import SpecError, suggest
from mdl.dsl.expressions import Evaluator, free_names
from mdl.dsl.operators import conform, number
from mdl.dsl.units import UNITS, Dimension
from mdl.dsl.values import SHAPES, Operand, Quantity, Scope, Shape


@dataclass(frozen=True)
class Parameter:
    name: str
    shape: Shape
    dimension: Dimension
    per: str | None  # "atom", "bath", ...: it has one value for each of these
    default: tuple[float, ...] | None


def check_declaration(
    declaration: syntax.Declaration, body_scope: Scope, module: Scope, domains: Collection[str]
) -> Parameter:
    """A default is evaluated in the module, where no parameter can hide a unit."""
    name, per, declared = declaration.name.text, next(iter(declaration.per), None), declaration.type
    if len(declaration.per) > 1:
        message = f"a {declaration.keyword} has one value for each of at most one thing"
        raise SpecError(
            message, declaration.per[1].span, hint="only a `state` can also have a size"
        )
    if per is not None and per.text not in domains:
        message = f"a {declaration.keyword} cannot be given per `{per.text}` here"
        raise SpecError(message, per.span, hint=suggest(per.text, domains))
    evaluator = Evaluator()
    operand = None
    if declaration.value is not None:
        for used in free_names(declaration.value):
            if used.text in body_scope.values and used.text not in UNITS.keys() | module.values:
                message = f"a default cannot depend on `{used.text}`"
                raise SpecError(message, used.span, hint="a derived value is a `let`")
        operand = number(evaluator.operand(declaration.value, module))
    if declared is not None and declared.shape in SHAPES:
        shape, dimension = SHAPES[declared.shape], evaluator.dimension(declared)
    elif declared is None and operand is not None:
        shape, dimension = operand.value.shape, operand.value.dimension
    else:
        hint = f"write `{declaration.keyword} {name}: nm`, or `: 1` for a plain number"
        raise SpecError(f"`{name}` needs a unit", declaration.span, hint=hint)
    default = None
    if operand is not None:
        value = conform(operand, shape, dimension, f"`{name}`")
        default = constants(Operand(value, operand.span))
    return Parameter(name, shape, dimension, per.text if per else None, default)


def constants(operand: Operand[Quantity]) -> tuple[float, ...]:
    values = tuple(node.constant for node in operand.value.nodes if node.constant is not None)
    if len(values) < len(operand.value.nodes):
        hint = "look for a division by zero, or a root or logarithm of a negative number"
        raise SpecError("this has no value", operand.span, hint=hint)
    return values
