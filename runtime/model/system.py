"""What is simulated: atoms, the terms between them, and constraints.

Atoms count from 0 here. Units are nm, ps, u, e, K, kJ/mol and rad.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mdl.runtime.model.arrays import Flags, Floats, Ints

BOLTZMANN = 0.00831446261815324  # kJ/mol/K

Parameters = Mapping[str, float | Floats]
"""Values by name. A float is folded into the kernel; an array varies, as its owner describes.

A parameter that the spec declares `[atom]` has one value for each atom of the system.
"""


@dataclass(frozen=True)
class Partition:
    """Consecutive runs of atoms that cover the system: run k is bounds[k]:bounds[k + 1]."""

    bounds: Ints

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def sizes(self) -> Ints:
        return np.diff(self.bounds)

    @property
    def of_atom(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.sizes)


@dataclass(frozen=True)
class Atoms:
    names: list[str]
    residue_names: list[str]
    residue_numbers: Ints  # as users see them, from 1
    types: Ints  # index into type_names
    type_names: list[str]
    masses: Floats
    charges: Floats
    is_solvent: Flags

    def __len__(self) -> int:
        return len(self.names)

    @staticmethod
    def anonymous(masses: Floats, charges: Floats) -> "Atoms":
        """Of one type, and each a residue of its own."""
        count = len(masses)
        numbers, types = np.arange(count) + 1, np.zeros(count, np.int64)
        return Atoms(
            ["X"] * count, ["X"] * count, numbers, types, ["X"], masses, charges, types > 0
        )

    def only(self, chosen: Ints) -> "Atoms":
        return Atoms(
            [self.names[atom] for atom in chosen],
            [self.residue_names[atom] for atom in chosen],
            self.residue_numbers[chosen],
            self.types[chosen],
            self.type_names,
            self.masses[chosen],
            self.charges[chosen],
            self.is_solvent[chosen],
        )

    def describe(self, atom: int) -> str:
        residue = f"{self.residue_names[atom]}{self.residue_numbers[atom]}"
        return f"{atom + 1} ({residue}:{self.names[atom]})"


@dataclass(frozen=True)
class ListedTerm:
    """A `term` or `pair` spec on a fixed list of atom tuples. Arrays hold one value a tuple."""

    spec: str
    label: str  # terms with one label are reported as one energy
    atoms: Ints  # (instances, atoms of the spec)
    parameters: Parameters
    types: Ints | None = None  # the force field's type number of each instance, as in its files

    def only(self, chosen: Flags) -> "ListedTerm":
        """Some of the instances, of a term whose arrays all go by instance."""
        parameters = {
            name: value[chosen] if isinstance(value, np.ndarray) else value
            for name, value in self.parameters.items()
        }
        types = None if self.types is None else self.types[chosen]
        return ListedTerm(self.spec, self.label, self.atoms[chosen], parameters, types)


@dataclass(frozen=True)
class PairSelection:
    """The pairs with one atom in each of two sets, or else all the other pairs."""

    first: Flags
    second: Flags
    inverted: bool = False

    def holds(self, a: Ints, b: Ints) -> Flags:
        across = (self.first[a] & self.second[b]) | (self.first[b] & self.second[a])
        return across ^ self.inverted


@dataclass(frozen=True)
class PairTerm:
    """A `pair` spec summed over the pair list. Arrays are symmetric matrices over atom types."""

    spec: str
    label: str
    parameters: Parameters
    selections: tuple[PairSelection, ...] = ()  # it acts on the pairs that are in all of these


@dataclass(frozen=True)
class Constraints:
    """Fixed distances that one solver keeps."""

    solver: Literal["shake", "settle"]
    atoms: Ints  # (constraints, 2)
    lengths: Floats
    tolerance: float  # relative; SETTLE is exact and has no use for it


@dataclass(frozen=True)
class CutoffGroups:
    """Atoms that enter the pair list together."""

    groups: Partition
    anchors: Ints  # a group is located at the centre of geometry of its first so many atoms


@dataclass(frozen=True)
class System:
    atoms: Atoms
    bonds: Ints  # (bonds, 2): the chemical graph, constrained bonds and solvent included
    molecules: Partition
    cutoff_groups: CutoffGroups
    energy_groups: Partition
    temperature_groups: Partition
    pressure_groups: Partition
    exclusions: Ints  # (pairs, 2): every pair that the pair list leaves out, each once
    listed_terms: tuple[ListedTerm, ...]
    pair_terms: tuple[PairTerm, ...]
    constraints: tuple[Constraints, ...]
    boltzmann: float  # force fields are parametrised with their own value
    # Ordinary pairs that are among the exclusions only because they have parameters of their own.
    special_pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @staticmethod
    def of_free_atoms(
        atoms: Atoms,
        listed_terms: tuple[ListedTerm, ...] = (),
        pair_terms: tuple[PairTerm, ...] = (),
    ) -> "System":
        """Each atom is a molecule of its own."""
        singles, no_pairs = Partition(np.arange(len(atoms) + 1)), np.zeros((0, 2), np.int64)
        return System(
            atoms=atoms,
            bonds=no_pairs,
            molecules=singles,
            cutoff_groups=CutoffGroups(singles, singles.sizes),
            energy_groups=Partition(np.array([0, len(atoms)])),
            temperature_groups=singles,
            pressure_groups=singles,
            exclusions=no_pairs,
            listed_terms=listed_terms,
            pair_terms=pair_terms,
            constraints=(),
            boltzmann=BOLTZMANN,
        )


@dataclass(frozen=True)
class Configuration:
    positions: Floats  # (atoms, 3)
    velocities: Floats | None  # half a step behind the positions, for leap-frog
    box: Floats | None  # lattice vectors as rows, lower triangular; None in vacuum
