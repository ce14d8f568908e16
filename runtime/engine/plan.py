"""A plan: kernel calls in order, which threads repeat without returning to Python."""

import ctypes
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdl.compiler.errors import CompilerError
from mdl.compiler.ir.nodes import Buffer
from mdl.compiler.kernels import Recipe, recipe
from mdl.runtime.engine.runner import Control, Entry, run_plan
from mdl.runtime.engine.status import Halt, Reason
from mdl.runtime.engine.workspace import Workspace, aligned_zeros, available_cores

_KERNEL = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_int)
_SPINS_BEFORE_YIELDING = 2000


@dataclass(frozen=True)
class Call:
    recipe: Recipe
    section: str  # its row in the timing table
    # A buffer is the workspace's array of its name, unless another name or an array is given.
    bindings: Mapping[str, str | NDArray[Any]] = field(default_factory=dict)
    guard: str | None = None
    barrier: bool = True  # may be off if the next call needs nothing from the other threads
    second_guard: str | None = None
    jump: int = 1  # how far on the next call is, if this one runs


class Plan:
    def __init__(
        self,
        workspace: Workspace,
        calls: Sequence[Call],
        grow_lists: Callable[[], None] | None = None,
    ) -> None:
        self._workspace, self.calls, self._grow_lists = workspace, list(calls), grow_lists
        self._entries = aligned_zeros((len(calls), len(Entry)), np.int64)
        self._control = aligned_zeros((Control.SIZE,), np.int64)
        self._runner = Call(
            recipe(run_plan), "", {"entries": self._entries, "control": self._control}
        )
        self._pool = ThreadPoolExecutor(workspace.threads, "mdl")
        self._link()

        system = ctypes.CDLL(None)
        for slot, function in (
            (Control.YIELD, system.sched_yield),
            (Control.CLOCK, system.clock_gettime),
        ):
            self._control[slot] = ctypes.cast(function, ctypes.c_void_p).value
        self._control[Control.CLOCK_ID] = time.CLOCK_MONOTONIC
        has_own_cores = workspace.threads <= available_cores()
        self._control[Control.SPINS] = _SPINS_BEFORE_YIELDING if has_own_cores else 0

    def run(self, repeats: int = 1) -> None:
        """Raises Halt if a kernel stops the plan. A full pair list is grown, and the plan goes on."""
        control, first_entry = self._control, 0
        while self.calls:
            if self._linked_version != self._workspace.version:
                self._link()
            control[[Control.FIRST_ENTRY, Control.REPEATS, Control.HALTED]] = (
                first_entry,
                repeats,
                0,
            )
            self._workspace["status"][:] = 0
            self._on_all_threads()
            if not control[Control.HALTED]:
                return
            reason, first, second = max(
                self._workspace["status"][:, :3].tolist(), key=lambda row: row[0]
            )
            if reason != Reason.LIST_FULL or self._grow_lists is None:
                raise Halt(Reason(reason), (first, second))
            self._grow_lists()
            first_entry, repeats = (
                control[Control.LAST_ENTRY],
                repeats - control[Control.LAST_REPEAT],
            )

    def seconds_by_section(self) -> dict[str, float]:
        """As the first thread saw it, its waiting for the others included."""
        nanoseconds = Counter[str]()
        for call, spent in zip(
            self.calls, self._entries[:, Entry.NANOSECONDS].tolist(), strict=True
        ):
            nanoseconds[call.section] += spent
        return {section: spent / 1e9 for section, spent in nanoseconds.items()}

    def _on_all_threads(self) -> None:
        threads, table = self._workspace.threads, self._tables[-1].ctypes.data
        if threads == 1:
            self._run(table, 0, 1)
            return
        for share in [self._pool.submit(self._run, table, at, threads) for at in range(threads)]:
            share.result()

    def _link(self) -> None:
        workspace = self._workspace
        self._tables = []
        for at, call in enumerate([*self.calls, self._runner]):
            guards = workspace.flag(call.guard), workspace.flag(call.second_guard)
            address, buffers = call.recipe.load(workspace.target.processor)
            rows = [number for buffer in buffers for number in self._describe(buffer, call)]
            self._tables.append(np.array(rows, np.int64))
            if call is not self._runner:
                row = address, self._tables[-1].ctypes.data, *guards, call.barrier, at + call.jump
                self._entries[at, : Entry.NANOSECONDS] = row
        self._run, self._linked_version = _KERNEL(address), workspace.version

    def _describe(self, buffer: Buffer, call: Call) -> tuple[int, ...]:
        bound = call.bindings.get(buffer.name, buffer.name)
        array = self._workspace[bound] if isinstance(bound, str) else bound
        fits = array.ndim == len(buffer.extents) and all(
            wanted in (None, found)
            for wanted, found in zip(buffer.extents, array.shape, strict=False)
        )
        if not (fits and array.dtype == buffer.element.numpy_name and array.flags.c_contiguous):
            raise CompilerError(f"{buffer} cannot be bound to {array.dtype}{list(array.shape)}")
        return array.ctypes.data, *array.shape
