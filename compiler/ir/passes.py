"""Passes over a kernel."""

from collections.abc import Iterator

from mdl.compiler.ir.nodes import Kernel, Op

_EFFECTS = {"store", "add_at", "write", "fetch_add", "acquire", "release", "pause", "call"}


def operations(block: list[Op]) -> Iterator[Op]:
    for op in block:
        yield op
        for inner in op.blocks:
            yield from operations(inner)


def remove_dead_code(kernel: Kernel) -> None:
    """Templates offer every input, and a term uses few of them."""
    used: set[object] = set()

    def sweep(block: list[Op]) -> None:
        kept = []
        for op in reversed(block):
            if op in used or op.opcode in _EFFECTS or op.blocks:
                kept.append(op)
                used.update(op.args)
                for inner in reversed(op.blocks):
                    sweep(inner)
        block[:] = reversed(kept)

    sweep(kernel.body)
