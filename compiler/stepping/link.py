"""Puts each coupling's instructions in at the integrator's hooks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mdl.dsl import graph
from mdl.dsl.diagnostics import SpecError, suggest
from mdl.dsl.program import (
    BUILTIN_VARIABLES,
    Action,
    Assign,
    Forces,
    Hook,
    Instruction,
    Program,
    Reported,
    Sum,
    Variable,
)

_FIRST_STEP = replace(BUILTIN_VARIABLES["stopped"], name="first.step", lifetime="step")


@dataclass(frozen=True)
class Linked:
    variables: Mapping[str, Variable]
    instructions: tuple[Instruction, ...]
    reports: tuple[Reported, ...]


def link(integrator: Program, couplings: Sequence[Program] = (), all_move: bool = True) -> Linked:
    """Couplings that share a hook act in the order given."""
    programs = [integrator, *couplings]
    for at, program in enumerate(programs):
        if any(earlier.name == program.name for earlier in programs[:at]):
            message = f"`{program.name}` is part of this run twice"
            raise SpecError(message, program.span, hint="attach it once, or rename one of the two")
    hooks = integrator.hooks
    inserts: dict[str, list[Instruction]] = {name: [] for name in hooks}
    for coupling in couplings:
        remaining = hooks
        for place, block in coupling.blocks:
            assert isinstance(place.action, Hook)
            if (name := place.action.name) not in remaining:
                raise _no_such_hook(integrator, hooks, place, name)
            remaining = hooks[hooks.index(name) :]
            inserts[name] += block

    instructions: list[Instruction] = []
    for each in integrator.body:
        instructions += inserts[each.action.name] if isinstance(each.action, Hook) else [each]
    variables = {
        name: variable for program in programs for name, variable in program.variables.items()
    }
    if _reads_earlier_forces(instructions):
        variables["f"] = replace(variables["f"], lifetime="state")
        variables[_FIRST_STEP.name] = _FIRST_STEP
        is_first = graph.apply("eq", BUILTIN_VARIABLES["step"].value.node, graph.ZERO)
        flag = Assign(_FIRST_STEP.name, ((0, graph.select(is_first, graph.ONE, graph.ZERO)),))
        instructions[:0] = [
            Instruction(flag, None, integrator.span),
            Instruction(Forces(), flag.target, integrator.span),
        ]
    if not all_move:
        instructions = [replace(each, action=_kept_still(each.action)) for each in instructions]
    return Linked(
        variables,
        tuple(instructions),
        tuple(report for program in programs for report in program.reports),
    )


def _reads_earlier_forces(instructions: list[Instruction]) -> bool:
    """As velocity Verlet does when it is written as in a textbook."""
    names = set()
    for action in (each.action for each in instructions):
        if isinstance(action, Forces):
            return "f" in names
        if isinstance(action, Assign | Sum):
            names |= {source.name for source in graph.inputs(node for _, node in action.values)}
    return False


def _kept_still(action: Action) -> Action:
    """Fixed atoms and virtual sites get no velocity, whatever a spec makes of their masses."""
    if not (isinstance(action, Assign) and action.target == "v"):
        return action
    moves = graph.apply("lt", graph.ZERO, BUILTIN_VARIABLES["mobility"].value.node)
    return Assign(
        "v", tuple((part, graph.select(moves, node, graph.ZERO)) for part, node in action.values)
    )


def _no_such_hook(
    integrator: Program, hooks: list[str], place: Instruction, name: str
) -> SpecError:
    if name in hooks:
        hint = f"write the blocks in the order of the hooks: {', '.join(hooks)}"
        return SpecError(f"`{name}` comes earlier in `{integrator.name}`", place.span, hint=hint)
    hint = suggest(name, hooks, f"add `hook {name}` to it where this block should act")
    return SpecError(f"`{integrator.name}` has no hook `{name}`", place.span, hint=hint)
