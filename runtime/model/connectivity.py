"""Questions about who is joined to whom, answered for whole arrays at once."""

import numpy as np

from mdl.runtime.model.arrays import Floats, Ints
from mdl.runtime.model.system import System


def components(count: int, pairs: Ints) -> Ints:
    """For each of `count` items, the lowest item that the pairs connect it to."""
    labels = np.arange(count)
    while (labels[pairs[:, 0]] != labels[pairs[:, 1]]).any():
        ends = labels[pairs]
        np.minimum.at(labels, ends.max(axis=1), ends.min(axis=1))
        while (labels[labels] != labels).any():
            labels = labels[labels]
    return labels


def neighbour_table(count: int, pairs: Ints) -> tuple[Ints, Ints]:
    """The partners of item k are `partners[starts[k]:starts[k + 1]]`."""
    both_ways = np.concatenate([pairs, pairs[:, ::-1]])
    starts = np.concatenate([[0], np.cumsum(np.bincount(both_ways[:, 0], minlength=count))])
    return starts, both_ways[np.argsort(both_ways[:, 0], kind="stable"), 1]


def lattice_counts(vectors: Floats, box: Floats) -> Floats:
    """How many of each lattice vector to take off to reach the nearest image."""
    counts = np.zeros_like(vectors)
    for axis in (2, 1, 0):
        counts[..., axis] = np.round((vectors - counts @ box)[..., axis] / box[axis, axis])
    return counts


def nearest_image(vectors: Floats, box: Floats | None) -> Floats:
    return vectors if box is None else vectors - lattice_counts(vectors, box) @ box


def joint_bounds(system: System) -> Ints:
    """The atoms before which no molecule, and no group of any kind, is cut in two."""
    bounds = system.molecules.bounds
    for partition in system.temperature_groups, system.pressure_groups, system.cutoff_groups.groups:
        bounds = np.intersect1d(bounds, partition.bounds, assume_unique=True)
    return bounds


def made_whole(system: System, positions: Floats, box: Floats | None) -> Floats:
    """Positions in which no molecule or group is split by the box.

    Each atom goes to the image nearest its parent: the atom that a walk along the bonds reached it
    from, or, for the first atom of an unbonded piece of a group, the atom before it.
    """
    if box is None:
        return positions
    count = len(positions)
    parents = np.arange(count) - 1
    leaders = joint_bounds(system)[:-1]
    parents[leaders] = leaders

    joined = np.concatenate([system.bonds, *(each.atoms for each in system.constraints)])
    starts, partners = neighbour_table(count, joined)
    reached = components(count, joined) == np.arange(count)
    front = np.flatnonzero(reached)
    while len(front):
        degrees = starts[front + 1] - starts[front]
        edges = np.repeat(starts[front + 1] - np.cumsum(degrees), degrees) + np.arange(
            degrees.sum()
        )
        fresh = ~reached[partners[edges]]
        parents[partners[edges][fresh]] = np.repeat(front, degrees)[fresh]
        front = np.unique(partners[edges][fresh])
        reached[front] = True

    counts = lattice_counts(positions - positions[parents], box)
    while (parents[parents] != parents).any():
        counts, parents = counts + counts[parents], parents[parents]
    return positions - counts @ box


def in_box(system: System, positions: Floats, box: Floats | None) -> Floats:
    """Whole molecules, each with its centre in the box."""
    if box is None:
        return positions
    molecules = system.molecules
    centres = np.add.reduceat(positions, molecules.bounds[:-1]) / molecules.sizes[:, None]
    counts = np.floor(centres @ np.linalg.inv(box))
    whole: Floats = positions - (counts @ box)[molecules.of_atom]
    return whole
