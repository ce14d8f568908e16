"""Random systems of groups, and their pairs by a double loop."""

from dataclasses import replace
from itertools import product

import numpy as np

from mdl.runtime.model.system import Atoms, Configuration, CutoffGroups, Partition, System
from mdl.runtime.model.terms import PairTerm
from support.specs import library

LIBRARY = library("""
    pair soft(i, j) { param height: kJ/mol; energy height / (1 + (r / 0.3 nm)^2) }
    pair ionic(i, j) { energy 7 kJ/mol/e^2 * charge[i] * charge[j] * exp(-r / 0.5 nm) }
""")
HEIGHTS = np.array([[0, 0, 0], [0, 2.0, 3], [0, 3, 5]])


def random_system(box, seed, groups=150):
    random = np.random.default_rng(seed)
    partition = Partition(np.cumsum([0, *random.choice([1, 2, 3, 3, 3, 4, 9], groups)]))
    count = partition.bounds[-1]
    centres = (
        random.uniform(-4, 7, (groups, 3))
        if box is not None
        else random.normal(40, 0.8, (groups, 3))
    )
    positions = centres[partition.of_atom] + random.uniform(-0.08, 0.08, (count, 3))
    atoms = Atoms.anonymous(np.ones(count), random.choice([0, -1, 0.5], count))
    heads = np.isin(np.arange(count), partition.bounds)
    atoms = replace(atoms, types=random.integers(1, 3, count) * heads, type_names=list("abc"))
    terms = PairTerm("soft", "soft", {"height": HEIGHTS}), PairTerm("ionic", "ionic", {})
    exclusions = np.transpose(np.nonzero(np.triu(random.random((count, count)) < 0.05, 1)))
    system = replace(
        System.of_free_atoms(atoms, pair_terms=terms),
        cutoff_groups=CutoffGroups(
            partition, np.where(random.random(groups) < 0.5, 1, partition.sizes)
        ),
        energy_groups=Partition(np.array([0, 50, 61, count])).of_atom,
        exclusions=exclusions,
    )
    return system, Configuration(positions, None, box)


def shortest(vectors, box):
    if box is None:
        return vectors
    near = vectors - np.round(vectors @ np.linalg.inv(box)) @ box
    images = near[:, None] + np.array(list(product((-1, 0, 1), repeat=3))) @ box
    return images[np.arange(len(near)), (images**2).sum(axis=2).argmin(axis=1)]


def brute_force(system, configuration, low, high):
    groups, positions = system.cutoff_groups, configuration.positions
    starts = zip(groups.groups.bounds, groups.anchors, strict=False)
    centres = np.array([positions[at : at + n].mean(axis=0) for at, n in starts])[
        groups.groups.of_atom
    ]
    a, b = np.triu_indices(len(positions), 1)
    gaps = np.linalg.norm(shortest(centres[b] - centres[a], configuration.box), axis=1)
    within = np.transpose([a, b])[(low < gaps) & (gaps <= high)]
    return sorted(set(map(tuple, within.tolist())) - set(map(tuple, system.exclusions.tolist())))


def listed(field, prefix):
    return sorted(map(tuple, np.sort(field.pairs.list.pairs(prefix)).tolist()))
