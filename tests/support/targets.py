"""Where kernels run. With MDL_TEST_DEVICE=opencl, every test that does not choose runs there."""

import os
from dataclasses import astuple, dataclass, replace

import pytest

from mdl.compiler.opencl.machine import device
from mdl.compiler.target import INSTRUCTION_SETS, Processor, Target, host

DEVICE_NAME = os.environ.get("MDL_TEST_DEVICE", "cpu")
ON_PROCESSOR, ON_DEVICE = Target(host()), Target(host(), device=device())
MIXED = {"cpu": ON_PROCESSOR, "opencl": ON_DEVICE}[DEVICE_NAME]
DOUBLE = replace(MIXED, precision="double")


@dataclass(frozen=True)
class AsIfAvx512(Processor):
    """Gets the very LLVM IR that AVX-512 does, which LLVM then splits to fit this machine."""

    def has(self, feature):
        return feature == "avx512f" or super().has(feature)


_TARGETS = {
    "host": ON_PROCESSOR,
    "avx512-ir": Target(AsIfAvx512(*astuple(host()))),
    "opencl": ON_DEVICE,
}
_TARGETS |= {name: Target(each) for name, each in INSTRUCTION_SETS.items() if each.runs_on(host())}
RUNNABLE = {
    f"{name}-{precision}": replace(target, precision=precision)
    for name, target in _TARGETS.items()
    for precision in ("mixed", "double")
}
BOTH = {name: RUNNABLE[f"{name}-double"] for name in ("host", "opencl")}
EVERY_TARGET = [
    pytest.param(
        target, id=name, marks=() if name.startswith(("host", "opencl")) else pytest.mark.thorough
    )
    for name, target in RUNNABLE.items()
]
