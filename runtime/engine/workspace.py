"""The arrays that kernels work on, by name."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mdl.compiler.target import Target
from mdl.compiler.templates.common import PADDED_ROW

_CACHE_LINE = 64
_FLAGS = 256


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Pages that are never touched take no memory, so capacities may be generous."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    array = aligned_zeros(np.shape(values), dtype)
    array[...] = values
    return array


def padded(values: ArrayLike, multiple: int, dtype: DTypeLike) -> NDArray[Any]:
    """With the last column repeated until whole vectors cover it."""
    table = np.asarray(values)
    count = table.shape[-1]
    return aligned(table[..., np.arange(count + -count % multiple).clip(max=count - 1)], dtype)


class Workspace:
    def __init__(self, target: Target, threads: int) -> None:
        self.target, self.threads = target, threads
        self._arrays: dict[str, NDArray[Any]] = {}
        self.version = 0  # changes when an array is replaced, so that plans know to look again
        self.flags = self.zeros("flags", (_FLAGS,))
        self.flags[0] = 1  # for calls that have no guard
        self._flag_numbers: dict[str | None, int] = {None: 0}
        self.per_thread("status", np.int32)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def zeros(
        self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64
    ) -> NDArray[Any]:
        return self._add(name, aligned_zeros(shape, dtype))

    def put(self, name: str, values: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        return self._add(name, aligned(values, dtype))

    def scalar(self, name: str, value: float) -> NDArray[Any]:
        return self.put(name, [[value]])

    def per_thread(self, name: str, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        return self.zeros(name, (self.threads, PADDED_ROW), dtype)

    def flag(self, name: str | None) -> int:
        """The place among `flags` of a scalar that guards calls. It is made on first use."""
        if name not in self._flag_numbers:
            assert name is not None
            number = self._flag_numbers[name] = len(self._flag_numbers)
            self._add(name, self.flags[number : number + 1].reshape(1, 1))
        return self._flag_numbers[name]

    def _add(self, name: str, array: NDArray[Any]) -> NDArray[Any]:
        self.version += name in self._arrays
        self._arrays[name] = array
        return array
