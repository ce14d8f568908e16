"""What only a CPU thread can do. The step plan's runner is made of these."""

from mdl.compiler.embedded.tracing import record
from mdl.compiler.embedded.values import Value
from mdl.compiler.ir.nodes import I32, Type


def call(address: Value, *arguments: Value, returns: Type = I32) -> Value:
    """Calls a C function. Pointers are passed as 64-bit integers."""
    return Value(record("call", returns, address.op, *(argument.op for argument in arguments)))


def pause() -> None:
    """Tells the processor that this is a spin loop."""
    record("pause", None)
