"""What kernels are compiled for: a processor, and a precision."""

import os
from dataclasses import dataclass
from typing import Literal

from mdl.compiler.ir.nodes import F32, F64, Type
from mdl.compiler.llvm.machine import host_description
from mdl.dsl.diagnostics import UserError, suggest

Precision = Literal["mixed", "double"]


@dataclass(frozen=True)
class Processor:
    triple: str
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def vector_bits(self) -> int:
        return 512 if self.has("avx512f") else 256 if self.has("avx2") else 128

    def runs_on(self, other: "Processor") -> bool:
        needed = [feature[1:] for feature in self.features.split(",") if feature.startswith("+")]
        same_family = self.triple.split("-")[0] == other.triple.split("-")[0]
        return same_family and all(map(other.has, needed))


_X86, _ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
INSTRUCTION_SETS = {
    "sse4": Processor(_X86, "x86-64-v2", "+sse4.2"),
    "avx2": Processor(_X86, "x86-64-v3", "+avx2,+fma"),
    "avx512": Processor(_X86, "x86-64-v4", "+avx512f,+avx512vl,+avx512dq,+avx512bw,+avx2,+fma"),
    "neon": Processor(_ARM, "generic", "+neon"),
}


def host() -> Processor:
    return Processor(*host_description())


def processor(name: str | None = None) -> Processor:
    """The instruction set that is named, or else that of MDL_SIMD, or else this machine's."""
    name = name or os.environ.get("MDL_SIMD") or "host"
    if name == "host":
        return host()
    if name not in INSTRUCTION_SETS:
        hint = suggest(name, [*INSTRUCTION_SETS, "host"])
        raise UserError(f"error: unknown instruction set `{name}`\n  help: {hint}")
    return INSTRUCTION_SETS[name]


@dataclass(frozen=True)
class Target:
    processor: Processor
    precision: Precision = "mixed"

    @property
    def real(self) -> Type:
        """The type of pair arithmetic. Positions, velocities and sums are always double."""
        return F32 if self.precision == "mixed" else F64

    def lanes(self, element: Type) -> int:
        return self.processor.vector_bits // element.bits
