from dataclasses import astuple, dataclass

from mdl.compiler.target import INSTRUCTION_SETS, Processor, Target, host

MIXED, DOUBLE = Target(host(), "mixed"), Target(host(), "double")


@dataclass(frozen=True)
class AsIfAvx512(Processor):
    """Gets the very LLVM IR that AVX-512 does, which LLVM then splits to fit this machine."""

    def has(self, feature):
        return feature == "avx512f" or super().has(feature)


_PROCESSORS = {"host": host(), "avx512-ir": AsIfAvx512(*astuple(host()))} | {
    name: processor for name, processor in INSTRUCTION_SETS.items() if processor.runs_on(host())
}
RUNNABLE = {
    f"{name}-{precision}": Target(processor, precision)
    for name, processor in _PROCESSORS.items()
    for precision in ("mixed", "double")
}
