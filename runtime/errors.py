"""What the runtime reports to a user: bad input, or a simulation that failed."""

import sys
from dataclasses import dataclass
from pathlib import Path

from mdl.dsl.diagnostics import UserError


@dataclass(frozen=True)
class Location:
    """A place in an input file. Lines count from 1."""

    path: Path
    line: int | None = None

    def __str__(self) -> str:
        return str(self.path) if self.line is None else f"{self.path}:{self.line}"


class InputError(UserError):
    """A file or an option that cannot be used as it stands."""

    def __init__(self, message: str, where: Location | None = None, hint: str = "") -> None:
        self.message, self.where, self.hint = message, where, hint
        place = f"{where}: " if where else ""
        super().__init__(f"error: {place}{message}" + (f"\n  help: {hint}" if hint else ""))


class SimulationError(Exception):
    """The input was valid, but the run cannot go on."""


class StoppedError(SimulationError):
    """By a signal or the clock, at a checkpoint."""


class HostError(SimulationError):
    """A program that is not ours has failed, and the state before that step is still good."""


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
