"""Faults of our own, kept apart from a user's mistakes."""


class CompilerError(Exception):
    """The compiler or a kernel template is wrong, whatever the input was."""
