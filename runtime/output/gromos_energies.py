"""The energy trajectory of GROMOS (.tre), in the layout that ene_ana knows as 2023-04-15."""

from collections.abc import Iterator

import numpy as np

from mdl.dsl.units import UNITS
from mdl.runtime.dynamics.simulation import Sample
from mdl.runtime.formats.gromos.configuration import time_block
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import System

OPENING = ("ENEVERSION", "2023-04-15", "END")
_COVALENT = ("bond", "angle", "improper", "dihedral", "cmap")
_TOTALS, _SPECIAL_COLUMNS = 52, 13


def energy_lines(sample: Sample, system: System, freedom: Floats) -> Iterator[str]:
    """What is no part of a force field, such as a user's term, counts as special."""
    groups, reports = (
        system.energy_group_count,
        {name: value for name, (value, _) in sample.reports.items()},
    )

    def matrix(*labels: str) -> Floats:
        zero = np.zeros((groups, groups))
        return sum((sample.energies.by_groups.get(label, zero) for label in labels), zero)

    bonded = np.array([matrix(label).sum(axis=1) for label in _COVALENT]).T
    lj, coulomb = matrix("lj", "lj14", "dispersion"), matrix("coulomb", "coulomb14")
    waves, surface, is_lattice = (
        matrix("reciprocal"),
        matrix("surface"),
        system.lattice_sum is not None,
    )
    field, real = coulomb * (not is_lattice), coulomb * is_lattice
    lattice = (real + waves + surface).sum()
    springs = matrix("polarisation").sum()
    nonbonded = lj.sum() + field.sum() + lattice + springs
    kinetic, physical = (
        reports.get("kinetic", 0.0) + reports.get("lambda_kinetic", 0.0),
        bonded.sum() + nonbonded,
    )
    totals = [
        kinetic + sample.energies.potential,
        kinetic,
        physical,
        bonded.sum(),
        *bonded.sum(axis=0),
    ]
    totals += [
        nonbonded,
        lj.sum(),
        field.sum(),
        lattice,
        (real + waves).sum(),
        real.sum(),
        waves.sum(),
        0,
        0,
    ]
    totals += [surface.sum(), springs, sample.energies.potential - physical]

    temperatures = np.array(
        [
            reports.get(f"bath_temperature_{at + 1}", reports.get("temperature", 0.0))
            for at in range(len(freedom))
        ]
    )
    of_pairs = np.array([lj, field, real, waves, 0 * lj, 0 * lj]).T[np.tril_indices(groups)]
    yield from (*time_block(sample.step, sample.time), "ENERGY03")
    yield from _part("totals", np.pad(totals, (0, _TOTALS - len(totals)))[:, None])
    yield from _part(
        "baths", np.outer(temperatures * freedom * system.boltzmann / 2, [1, 0, 0]), counted=True
    )
    yield from _part("bonded", bonded, counted=True)
    yield from _part("nonbonded", of_pairs)
    yield from _part("special", np.zeros((groups, _SPECIAL_COLUMNS)))
    yield from (
        "# eds",
        "0",
        "# gamd",
        "0",
        "# precalclam",
        "0",
        *_part("ABdih", np.zeros((1, 2))),
        "END",
    )

    box = np.zeros((3, 3)) if sample.box is None else sample.box
    pressure = sample.tensors.get("pressure_tensor", 0 * box) * UNITS["bar"].size
    virial, volume = sample.tensors.get("virial_tensor", 0 * box), np.linalg.det(box)
    tensors = np.array(
        [pressure, virial, pressure * volume / (2 * system.pressure_factor) + virial]
    )
    yield from ("VOLUMEPRESSURE03", *_part("mass", np.array([[system.atoms.masses.sum()]])))
    yield from _part("temperature", np.outer(temperatures, [1, 0, 0, 0]), counted=True)
    yield from _part("volume", np.append(volume, box)[:, None])
    yield from (
        *_part("pressure", np.append(tensors.trace(axis1=1, axis2=2) / 3, tensors).reshape(-1, 3)),
        "END",
    )


def _part(title: str, table: Floats, counted: bool = False) -> Iterator[str]:
    yield from (f"# {title}", *[str(len(table))] * counted)
    yield from ("".join(f" {value:17.9e}" for value in row) for row in table.tolist())
