"""Sorts constraints into independent clusters, and gives each kind of cluster to its kernel."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdl.compiler.embedded import F64
from mdl.compiler.kernels import Recipe, recipe
from mdl.compiler.target import Target
from mdl.runtime.constraints.settle import settle
from mdl.runtime.constraints.shake import shake_alike, shake_any
from mdl.runtime.engine.plan import Call
from mdl.runtime.engine.workspace import aligned, padded
from mdl.runtime.errors import InputError
from mdl.runtime.model.arrays import Floats, Ints
from mdl.runtime.model.connectivity import components
from mdl.runtime.model.system import Atoms, Constraints, System

_MOST_LINKS = 6  # in a cluster that is solved in registers
_FEWEST_ALIKE = 64  # clusters that justify a kernel of their own
Prepared = tuple[Recipe, dict[str, NDArray[Any]]]


@dataclass(frozen=True)
class _Alike:
    links: tuple[tuple[int, int], ...]  # between a cluster's atoms, numbered in ascending order
    atoms: Ints  # (atoms of a cluster, clusters)
    constraints: Ints  # (links, clusters)


class Solvers:
    def __init__(self, system: System, target: Target) -> None:
        lanes = target.lanes(F64)
        self._prepared = [
            prepared
            for each in system.constraints
            if len(each.atoms)
            for prepared in (_settle if each.solver == "settle" else _shake)(
                each, system.atoms, lanes
            )
        ]

    def __bool__(self) -> bool:
        return bool(self._prepared)

    def calls(self, reference: str, guard: str | None) -> list[Call]:
        """The kernels share no atoms, so threads meet only after the last."""
        *others, last = (
            Call(kernel, "constraints", {**arrays, "reference": reference}, guard)
            for kernel, arrays in self._prepared
        )
        return [*(replace(call, barrier=False) for call in others), last]


def _clusters(pairs: Ints, atoms: int) -> tuple[Ints, Ints]:
    """The constraints in the order of their clusters, and where each cluster starts."""
    labels = components(atoms, pairs)[pairs[:, 0]]
    order = np.argsort(labels, kind="stable")
    return order, np.append(np.flatnonzero(np.diff(labels[order], prepend=-1)), len(order))


def _alike(pairs: Ints, atoms: int) -> Iterator[_Alike]:
    order, bounds = _clusters(pairs, atoms)
    for count in range(1, _MOST_LINKS + 1):
        constraints = order[bounds[:-1][np.diff(bounds) == count, None] + np.arange(count)]
        ends = pairs[constraints].reshape(-1, 2 * count)
        ascending = np.sort(ends, axis=1)
        is_new = np.diff(ascending, axis=1, prepend=-1) > 0
        local = np.sum(is_new[:, None] & (ascending[:, None] < ends[..., None]), axis=2)
        codes = local @ (_MOST_LINKS + 1) ** np.arange(2 * count)
        for code in np.unique(codes):
            chosen = codes == code
            links = tuple(map(tuple, local[chosen.argmax()].reshape(-1, 2).tolist()))
            members = ascending[chosen][is_new[chosen]].reshape(chosen.sum(), -1)
            yield _Alike(links, members.T, constraints[chosen].T)


def _shake(constraints: Constraints, atoms: Atoms, lanes: int) -> Iterator[Prepared]:
    tolerance = np.array([constraints.tolerance])
    left = np.ones(len(constraints.atoms), bool)
    lanes *= 2  # a sweep is one long chain of dependent operations, and two can overlap
    for alike in _alike(constraints.atoms, len(atoms)):
        if alike.atoms.shape[1] >= _FEWEST_ALIKE:
            left[alike.constraints] = False
            yield (
                recipe(shake_alike, alike.links, lanes),
                {
                    "atoms": padded(alike.atoms, lanes, np.int32),
                    "inverse_masses": padded(1 / atoms.masses[alike.atoms], lanes, np.float64),
                    "lengths": padded(constraints.lengths[alike.constraints], lanes, np.float64),
                    "tolerance": tolerance,
                },
            )
    if left.any():
        order, bounds = _clusters(constraints.atoms[left], len(atoms))
        yield (
            recipe(shake_any),
            {
                "atoms": aligned(constraints.atoms[left][order].T, np.int32),
                "lengths": aligned([constraints.lengths[left][order]], np.float64),
                "cluster_bounds": aligned(bounds, np.int32),
                "prepared": np.zeros((len(order), 5)),
                "tolerance": tolerance,
            },
        )


def _settle(constraints: Constraints, atoms: Atoms, lanes: int) -> Iterator[Prepared]:
    solved = np.zeros(len(constraints.atoms), bool)
    for alike in _alike(constraints.atoms, len(atoms)):
        if len(alike.links) != 3 or len(alike.atoms) != 3:
            continue
        opposite: Floats = np.zeros(alike.atoms.shape)  # the side that faces each atom
        for (a, b), indices in zip(alike.links, alike.constraints, strict=True):
            opposite[3 - a - b] = constraints.lengths[indices]
        for turn in range(3):
            members, sides = np.roll(alike.atoms, -turn, axis=0), np.roll(opposite, -turn, axis=0)
            masses = atoms.masses[members]
            fits = (masses[1] == masses[2]) & (sides[1] == sides[2]) & (sides[0] < 2 * sides[1])
            fits &= ~solved[alike.constraints[0]]
            solved[alike.constraints[:, fits]] = True
            if fits.any():
                masses, (base, leg, _) = masses[:, fits], sides[:, fits]
                triangles = [
                    masses[1] / masses.sum(axis=0),
                    base / 2,
                    np.sqrt(leg**2 - base**2 / 4),
                ]
                yield (
                    recipe(settle, lanes),
                    {
                        "atoms": padded(members[:, fits], lanes, np.int32),
                        "triangles": padded(triangles, lanes, np.float64),
                    },
                )
    if not solved.all():
        atom = atoms.describe(constraints.atoms[~solved][0, 0])
        raise InputError(
            f"SETTLE cannot constrain the molecule of atom {atom}",
            hint="it needs three atoms and three constraints, with two equal masses on two equal "
            "sides; use SHAKE for any other molecule",
        )
