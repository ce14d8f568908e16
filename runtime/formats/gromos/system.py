"""Builds the neutral system from a GROMOS topology and the choices of a run."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.gromos.topology import Bonded, Topology
from mdl.runtime.model.arrays import Flags, Floats, Ints
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import (
    Atoms,
    Constraints,
    CutoffGroups,
    ListedTerm,
    PairTerm,
    Partition,
    System,
)

_LENNARD_JONES = "gromos.nonbonded.lennard_jones"
_REACTION_FIELD = "gromos.nonbonded.reaction_field"


def build_system(
    topology: Topology, settings: Settings, atoms: int, counted_at: Location
) -> System:
    """`atoms` is the number that the configuration holds."""
    return _Builder(
        topology, settings, _solvent_molecules(topology, settings, atoms, counted_at)
    ).build()


def _solvent_molecules(topology: Topology, settings: Settings, atoms: int, where: Location) -> int:
    solute, size, choices = len(topology.solute.atoms), len(topology.solvent), settings.interactions
    if solute and not choices.solute_copies:
        raise settings.error(
            "interactions.solute_copies", "NPM is 0, but the topology has a solute"
        )
    count = choices.solvent_molecules
    if count is None:
        count = max(atoms - solute, 0) // max(size, 1)
    if solute + count * size != atoms or not atoms:
        raise InputError(
            f"there are {atoms} atoms here, but the system has {solute + count * size}: "
            f"{solute} in the solute and {count} solvent molecules of {size}",
            where,
            "do the topology, the configuration and NSM belong together?",
        )
    if count and size > 1 and not choices.rigid_solvent:
        raise settings.error(
            "interactions.rigid_solvent", "NTC is 0, but a solvent needs its constraints"
        )
    return count if size else 0


def _pairs(pairs: Iterable[tuple[int, ...]]) -> Ints:
    return np.array(list(pairs), np.int64).reshape(-1, 2)


class _Builder:
    def __init__(self, topology: Topology, settings: Settings, solvents: int) -> None:
        self._topology, self._settings, self._choices = topology, settings, settings.interactions
        self._solvent_starts = len(topology.solute.atoms) + len(topology.solvent) * np.arange(
            solvents
        )
        self._atoms = self._make_atoms()
        self._within_solvent = self._in_each_solvent(combinations(range(len(topology.solvent)), 2))
        self._omitted = self._choices.omitted | (
            {"coulomb"} if self._choices.electrostatics == "none" else set()
        )
        solute = topology.solute
        self._special = _pairs(
            sorted(topology.exceptions.keys() - {*solute.excluded, *solute.third_neighbours})
        )

    def build(self) -> System:
        topology, solute = self._topology, self._topology.solute
        groups = {name: self._partition(ends) for name, ends in topology.group_ends.items()}
        listed = [
            *self._covalent_terms(),
            *self._listed_lennard_jones(),
            *self._listed_electrostatics(),
        ]
        c12, c6 = topology.lennard_jones[:2]
        pair_terms = [
            PairTerm(_LENNARD_JONES, "lj", {"c12": c12, "c6": c6}),
            PairTerm(_REACTION_FIELD, "coulomb", self._field_parameters()),
        ]
        from_first = [(0, other) for other in range(1, len(topology.solvent))]
        left_out = _pairs([*solute.excluded, *solute.third_neighbours])
        return System(
            atoms=self._atoms,
            bonds=np.concatenate([topology.bonds.atoms, self._in_each_solvent(from_first)]),
            molecules=groups["SOLUTEMOLECULES"],
            cutoff_groups=self._cutoff_groups(),
            energy_groups=Partition(
                np.array([0, *(self._choices.energy_group_ends or [len(self._atoms)])])
            ),
            temperature_groups=groups["TEMPERATUREGROUPS"],
            pressure_groups=groups["PRESSUREGROUPS"],
            exclusions=np.concatenate([left_out, self._special, self._within_solvent]),
            listed_terms=tuple(
                term for term in listed if term.label.removesuffix("14") not in self._omitted
            ),
            pair_terms=tuple(term for term in pair_terms if term.label not in self._omitted),
            constraints=tuple(self._constraints()),
            boltzmann=topology.boltzmann,
            special_pairs=self._special,
        )

    def _make_atoms(self) -> Atoms:
        topology, solvents = self._topology, len(self._solvent_starts)
        solute, solvent = topology.solute.atoms, topology.solvent

        def column(name: str) -> Floats:
            parts = [[getattr(atom, name) for atom in atoms] for atoms in (solute, solvent)]
            return np.concatenate([parts[0], np.tile(parts[1], solvents)])

        residues = column("residue").astype(np.int64) + 1
        residues[len(solute) :] += len(topology.residue_names) + np.repeat(
            range(solvents), len(solvent)
        ).astype(int)
        return Atoms(
            names=[atom.name for atom in solute] + [atom.name for atom in solvent] * solvents,
            residue_names=[topology.residue_names[atom.residue] for atom in solute]
            + ["SOLV"] * (len(solvent) * solvents),
            residue_numbers=residues,
            types=column("type").astype(np.int64),
            type_names=topology.type_names,
            masses=column("mass"),
            charges=column("charge"),
            is_solvent=np.arange(len(residues)) >= len(solute),
        )

    def _in_each_solvent(self, pairs: Iterable[tuple[int, ...]]) -> Ints:
        return (self._solvent_starts[:, None, None] + _pairs(pairs)).reshape(-1, 2)

    def _partition(self, solute_ends: list[int]) -> Partition:
        """Each solvent molecule is a group of every kind."""
        return Partition(
            np.concatenate([[0, *solute_ends], self._solvent_starts + len(self._topology.solvent)])
        )

    def _cutoff_groups(self) -> CutoffGroups:
        if self._choices.cutoff_by == "atom":
            return CutoffGroups(
                Partition(np.arange(len(self._atoms) + 1)), np.ones(len(self._atoms), np.int64)
            )
        groups = self._partition(self._topology.solute.charge_group_ends)
        return CutoffGroups(
            groups, np.where(self._atoms.is_solvent[groups.bounds[:-1]], 1, groups.sizes)
        )

    def _is_constrained(self) -> Flags:
        bonds, listed = self._topology.bonds, self._topology.constraints
        if self._choices.constrained_bonds == "listed":
            chosen = set(map(frozenset, listed.atoms.tolist()))
            return np.array([frozenset(pair) in chosen for pair in bonds.atoms.tolist()], bool)
        first = {"none": 0, "hydrogen": bonds.with_hydrogen, "all": len(bonds.atoms)}
        return np.arange(len(bonds.atoms)) < first[self._choices.constrained_bonds]

    def _constraints(self) -> Iterator[Constraints]:
        topology, choices = self._topology, self._choices
        source, chosen = topology.bonds, self._is_constrained()
        if choices.constrained_bonds == "listed":
            source, chosen = topology.constraints, np.ones(len(topology.constraints.atoms), bool)
        lengths = topology.bond_types[source.types[chosen], 2]
        yield Constraints("shake", source.atoms[chosen], lengths, choices.solute_tolerance)
        lengths = np.tile([*topology.solvent_constraints.values()], len(self._solvent_starts))
        pairs = self._in_each_solvent(topology.solvent_constraints)
        yield Constraints(choices.solvent_solver, pairs, lengths, choices.solvent_tolerance)

    def _covalent_terms(self) -> Iterator[ListedTerm]:
        topology, choices = self._topology, self._choices

        def term(
            label: str, spec: str, bonded: Bonded, table: Floats, **columns: int
        ) -> ListedTerm:
            parameters = {name: table[bonded.types, column] for name, column in columns.items()}
            return ListedTerm(
                f"gromos.bonded.{spec}", label, bonded.atoms, parameters, bonded.types + 1
            )

        column, spec = int(choices.bond_form == "harmonic"), f"{choices.bond_form}_bond"
        bonds = term("bond", spec, topology.bonds, topology.bond_types, force_constant=column, b0=2)
        yield bonds.only(~self._is_constrained())
        column, spec = int(choices.angle_form == "harmonic"), f"{choices.angle_form}_angle"
        yield term(
            "angle", spec, topology.angles, topology.angle_types, force_constant=column, theta0=2
        )
        yield term(
            "improper",
            "improper",
            topology.impropers,
            topology.improper_types,
            force_constant=0,
            xi0=1,
        )

        spec, table = "torsion", topology.dihedral_types
        if choices.dihedral_form == "symmetric":
            spec = "symmetric_torsion"
            if odd := {*topology.dihedrals.types} & {*np.flatnonzero(table[:, 1] % np.pi)}:
                message = f"dihedral type {min(odd) + 1} has a phase other than 0 or 180 degrees"
                raise self._settings.error("interactions.dihedral_form", message, "set NTBDN to 0")
        yield term(
            "dihedral", spec, topology.dihedrals, table, force_constant=0, phase=1, multiplicity=2
        )

    def _listed_lennard_jones(self) -> Iterator[ListedTerm]:
        topology, exceptions = self._topology, self._topology.exceptions
        pairs = _pairs(topology.solute.third_neighbours)
        values = topology.lennard_jones[
            2:, self._atoms.types[pairs[:, 0]], self._atoms.types[pairs[:, 1]]
        ]
        others = dict(exceptions)
        for at, pair in enumerate(topology.solute.third_neighbours if exceptions else ()):
            values[:, at] = others.pop(pair, values[:, at])
        yield ListedTerm(_LENNARD_JONES, "lj14", pairs, {"c12": values[0], "c6": values[1]})
        values = np.reshape([*others.values()], (-1, 2)).T
        yield ListedTerm(_LENNARD_JONES, "lj", _pairs(others), {"c12": values[0], "c6": values[1]})

    def _field_parameters(self) -> dict[str, float]:
        choices = self._choices
        return {
            "coulomb_constant": self._topology.coulomb_constant,
            "inverse_permittivity": 1 / choices.rf_permittivity,
            "kappa": choices.rf_kappa,
            "inverse_radius": 1 / (choices.rf_radius or self._settings.search.cutoff),
        }

    def _listed_electrostatics(self) -> Iterator[ListedTerm]:
        solute, parameters = self._topology.solute, self._field_parameters()
        yield ListedTerm(_REACTION_FIELD, "coulomb14", _pairs(solute.third_neighbours), parameters)
        yield ListedTerm(_REACTION_FIELD, "coulomb", self._special, parameters)
        if self._choices.rf_on_excluded and parameters["inverse_radius"]:
            for spec, atoms in (
                ("excluded_field", _pairs(solute.excluded)),
                ("self_field", np.arange(len(solute.atoms))[:, None]),
                ("solvent_field", self._within_solvent),
            ):
                charged = atoms[self._atoms.charges[atoms].all(axis=1)]
                yield ListedTerm(f"gromos.nonbonded.{spec}", "coulomb", charged, parameters)
