"""The virtual sites of a system, ready to be placed and to have their forces spread."""

from dataclasses import replace

import numpy as np

from mdl.compiler.derivatives import derive_site
from mdl.compiler.embedded import F64
from mdl.compiler.kernels import recipe
from mdl.compiler.library import Library
from mdl.compiler.templates.sites import anchor_sites, offset_sites, spread_anchors, spread_offsets
from mdl.runtime.engine.plan import Call
from mdl.runtime.engine.workspace import Workspace, aligned
from mdl.runtime.errors import InputError
from mdl.runtime.forces.listed import prepare
from mdl.runtime.model.arrays import Ints
from mdl.runtime.model.connectivity import thread_bounds
from mdl.runtime.model.system import System

_MOST_LEVELS = 8


class Sites:
    """Sites built from other sites come a level later, and are spread a level sooner."""

    def __init__(self, workspace: Workspace, system: System, library: Library) -> None:
        lanes, owned = workspace.target.lanes(F64), thread_bounds(system, workspace.threads)
        self._placing: list[Call] = []
        self._spreading: list[Call] = []

        def add(place: Call, spread: Call, sites: Ints) -> None:
            bindings = {
                **place.bindings,
                "bounds": aligned(np.searchsorted(sites, owned), np.int32),
            }
            self._placing.append(replace(place, bindings=bindings, barrier=False))
            self._spreading.insert(0, replace(spread, bindings=bindings, barrier=False))

        levels = _levels(system)
        for level in range(1, levels.max() + 1):
            uses = [
                use.only(np.flatnonzero(levels[use.atoms[:, -1]] == level)) for use in system.sites
            ]
            anchors = np.unique(np.concatenate([use.atoms[:, [-1, 0]] for use in uses]), axis=0)
            bindings = {"atoms": aligned(anchors.T[::-1], np.int32)}
            add(
                Call(recipe(anchor_sites), "sites", bindings),
                Call(recipe(spread_anchors), "sites"),
                anchors[:, 0],
            )
            for use in (use for use in uses if len(use.atoms)):
                # A thread's share starts anywhere, so a whole spare vector follows the last site.
                order = np.argsort(use.atoms[:, -1], kind="stable")
                ordered = use.only(np.append(order, [order[-1]] * lanes))
                prepared = prepare(
                    ordered,
                    library.term(use.spec),
                    system,
                    lanes,
                    lambda bound: derive_site(bound.results),
                )
                place, spread = (
                    recipe(each, prepared.derived, lanes) for each in (offset_sites, spread_offsets)
                )
                add(
                    Call(place, "sites", prepared.arrays),
                    Call(spread, "sites"),
                    use.atoms[order, -1],
                )

    def placing(self) -> list[Call]:
        return _ending_with_barrier(self._placing)

    def spreading(self) -> list[Call]:
        return _ending_with_barrier(self._spreading)


def _ending_with_barrier(calls: list[Call]) -> list[Call]:
    return [*calls[:-1], *(replace(call, barrier=True) for call in calls[-1:])]


def _levels(system: System) -> Ints:
    levels = np.zeros(len(system.atoms), np.int64)
    for _ in range(_MOST_LEVELS):
        before = levels.copy()
        for use in system.sites:
            np.maximum.at(levels, use.atoms[:, -1], before[use.atoms[:, :-1]].max(axis=1) + 1)
        if (levels == before).all():
            return levels
    raise InputError(
        f"the virtual site {system.atoms.describe(int(levels.argmax()))} is built from itself"
    )
