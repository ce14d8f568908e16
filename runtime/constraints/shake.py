"""SHAKE: corrects one distance after another, along its old direction, until all of them hold."""

from collections.abc import Iterator, Sequence

from mdl.compiler.embedded import (
    BOOL,
    F64,
    I32,
    Array,
    Lanes,
    Value,
    Variable,
    Vector,
    loop,
    loop_while,
    select,
    share,
    thread,
    threads,
    when,
)
from mdl.compiler.embedded.vectors import AXES
from mdl.runtime.constraints.common import cluster_atoms, new_position, old_position, place, report
from mdl.runtime.engine.status import Reason, halt

_MOST_SWEEPS = 1000

_lengths = Array("lengths", F64, None, None)
_tolerance = Array("tolerance", F64, 1)


class _Constraint:
    def __init__(self, length: Value, old_bond: Vector, weights: Sequence[Value]) -> None:
        self._squared, self._old_bond, self._weights = length * length, old_bond, weights
        self._allowed = 2 * _tolerance[0] * self._squared
        # The bond turns little in a step, so its old length serves for its projection on the old
        # direction. That changes the path to the solution and not the solution.
        self._gain = 1 / (2 * self._squared * (weights[0] + weights[1]))

    def _is_off(self, bond: Vector) -> Value:
        return ~(abs(self._squared - bond.dot(bond)) < self._allowed)

    def correct(self, first: Vector, second: Vector) -> tuple[Vector, Vector, Value]:
        """The two new positions, and whether they had to move."""
        bond = second - first
        is_off = self._is_off(bond)
        push = select(is_off, (self._squared - bond.dot(bond)) * self._gain, 0)
        moves = [self._old_bond * (push * weight) for weight in self._weights]
        return first - moves[0], second + moves[1], is_off

    def has_failed(self, first: Vector, second: Vector) -> Value:
        return self._is_off(second - first) | ((second - first).dot(self._old_bond) <= 0)


def _sweeps(lanes: int) -> Iterator[Variable]:
    """Repeats for as long as the body sets the flag that it is given."""
    count, moved = Variable(0, I32), Variable(True, BOOL(lanes))
    with loop_while(lambda: moved.any() & (count < _MOST_SWEEPS)):
        moved.set(False)
        count += 1
        yield moved


def shake_alike(links: tuple[tuple[int, int], ...], lanes: int) -> None:
    """Small clusters with the same links, such as solvent: one a lane, and all in registers."""
    size = 1 + max(map(max, links))
    inverse_masses = Array("inverse_masses", F64, size, None)
    for start in loop(*share(cluster_atoms.extent(1), lanes), lanes):
        clusters = Lanes(start, lanes)
        atoms = [cluster_atoms[at, clusters] for at in range(size)]
        old = [old_position(atom) for atom in atoms]
        new = [new_position(atom).variables() for atom in atoms]
        constraints = [
            _Constraint(
                _lengths[at, clusters],
                old[b] - old[a],
                [inverse_masses[k, clusters] for k in (a, b)],
            )
            for at, (a, b) in enumerate(links)
        ]
        for moved in _sweeps(lanes):
            for constraint, (a, b) in zip(constraints, links, strict=True):
                first, second, is_off = constraint.correct(new[a], new[b])
                new[a].set(first)
                new[b].set(second)
                moved.set(moved | is_off)
        for constraint, (a, b) in zip(constraints, links, strict=True):
            report(constraint.has_failed(new[a], new[b]), atoms[a], atoms[b])
        for atom, position in zip(atoms, new, strict=True):
            place(atom, position)


def shake_any() -> None:
    """Clusters of any size and shape, such as a protein with all its bonds constrained."""
    bounds, masses = Array("cluster_bounds", I32, None), Array("m", F64, 1, None)
    prepared = Array("prepared", F64, None, 5)  # the old bond, and the two inverse masses

    def constraint(at: Value) -> _Constraint:
        old_bond = Vector(prepared[at, axis] for axis in AXES)
        return _Constraint(_lengths[0, at], old_bond, [prepared[at, 3], prepared[at, 4]])

    for cluster in loop(thread(), bounds.extent(0) - 1, threads()):
        span = bounds[cluster], bounds[cluster + 1]
        # After a failure, NaN spreads along the cluster. The cause is where it was worst at first.
        worst, worst_error = Variable(span[0]), Variable(0.0, F64)
        for at in loop(*span):
            a, b = cluster_atoms[0, at], cluster_atoms[1, at]
            inverse_masses = [1 / masses[0, a], 1 / masses[0, b]]
            for field, value in enumerate([*old_position(b) - old_position(a), *inverse_masses]):
                prepared[at, field] = value
            bond = new_position(b) - new_position(a)
            error = abs(bond.dot(bond) - _lengths[0, at] * _lengths[0, at])
            worst.set(select(error > worst_error, at, worst))
            worst_error.set(error.at_least(worst_error))

        for moved in _sweeps(1):
            for at in loop(*span):
                a, b = cluster_atoms[0, at], cluster_atoms[1, at]
                first, second, is_off = constraint(at).correct(new_position(a), new_position(b))
                with when(is_off):
                    place(a, first)
                    place(b, second)
                    moved.set(True)
        for at in loop(*span):
            ends = [new_position(cluster_atoms[end, at]) for end in (0, 1)]
            with when(constraint(at).has_failed(*ends)):
                halt(Reason.CONSTRAINT_FAILED, cluster_atoms[0, worst], cluster_atoms[1, worst])
