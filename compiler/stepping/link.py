"""Puts each coupling's instructions in at the integrator's hooks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mdl.dsl.diagnostics import SpecError, suggest
from mdl.dsl.program import Forces, Hook, Instruction, Program, Reported, Variable


@dataclass(frozen=True)
class Linked:
    variables: Mapping[str, Variable]
    instructions: tuple[Instruction, ...]
    reports: tuple[Reported, ...]


def link(integrator: Program, couplings: Sequence[Program] = ()) -> Linked:
    """Couplings that share a hook act in the order given."""
    programs = [integrator, *couplings]
    for at, program in enumerate(programs):
        if any(earlier.name == program.name for earlier in programs[:at]):
            message = f"`{program.name}` is part of this run twice"
            raise SpecError(message, program.span, hint="attach it once, or rename one of the two")
    evaluations = [each for each in integrator.body if isinstance(each.action, Forces)]
    if len(evaluations) > 1:
        hint = "start the step with `forces`, and finish the last step's velocities after it"
        raise SpecError("a step evaluates the forces once", evaluations[1].span, hint=hint)

    hooks = [each.action.name for each in integrator.body if isinstance(each.action, Hook)]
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
    return Linked(
        {name: variable for program in programs for name, variable in program.variables.items()},
        tuple(instructions),
        tuple(report for program in programs for report in program.reports),
    )


def _no_such_hook(
    integrator: Program, hooks: list[str], place: Instruction, name: str
) -> SpecError:
    if name in hooks:
        hint = f"write the blocks in the order of the hooks: {', '.join(hooks)}"
        return SpecError(f"`{name}` comes earlier in `{integrator.name}`", place.span, hint=hint)
    hint = suggest(name, hooks, f"add `hook {name}` to it where this block should act")
    return SpecError(f"`{integrator.name}` has no hook `{name}`", place.span, hint=hint)
