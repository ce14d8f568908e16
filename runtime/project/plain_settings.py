"""Settings in plain words, from an mdl.toml. Each takes the place of the input file's."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdl.compiler.library import Library
from mdl.dsl.units import LENGTH, NUMBER, PRESSURE, TEMPERATURE, TIME, Dimension
from mdl.runtime.model.settings import Barostat, Bath, BathRange, Draft, Settings, Thermostat, Use
from mdl.runtime.model.system import System
from mdl.runtime.project.tables import Table
from mdl.runtime.project.uses import complete, find_spec, read_parameters

Reader = Callable[[Table, str], object]


def _count(low: int) -> Reader:
    return lambda table, key: table.integer(key, low)


def _one_of(*options: str) -> Reader:
    return lambda table, key: table.choice(key, options)


def _amount(dimension: Dimension, low: float = 0, above: bool = False) -> Reader:
    return lambda table, key: table.scalar(key, dimension, low, above)


def _or_infinite(reader: Reader) -> Reader:
    return lambda table, key: math.inf if table.values[key] == "infinite" else reader(table, key)


def _flag(table: Table, key: str) -> bool:
    return table.get(key, bool)


def _omitted(table: Table, key: str) -> frozenset[str]:
    known = ("bond", "angle", "improper", "dihedral", "coulomb", "lj")
    if unknown := set(table.texts(key)) - set(known):
        table.fail(key, f"there is no term `{min(unknown)}`", f"the terms are {', '.join(known)}")
    return frozenset(table.texts(key))


def _group_ends(table: Table, key: str) -> tuple[int, ...]:
    ends = table.get(key, list)
    if not ends or any(type(end) is not int for end in ends) or sorted({0, *ends}) != [0, *ends]:
        table.fail(key, f"`{key}` must list the last atom of each group, in ascending order")
    return tuple(ends)


_MOTION = _one_of("none", "translation", "rotation")
# By section and key: how to read the value, and the settings that take it.
_KEYS: dict[str, dict[str, tuple[Reader, str]]] = {
    "run": {
        "steps": (_count(0), "steps"),
        "timestep": (_amount(TIME, above=True), "timestep"),
        "start_time": (_amount(TIME), "start_time"),
        "seed": (_count(0), "seed"),
        "lambda": (_amount(NUMBER, -math.inf), "lambda_"),
        "periodic": (_flag, "periodic"),
        "virial": (_one_of("molecular", "atomic"), "virial"),
        "remove_motion": (_MOTION, "remove_motion"),
        "remove_motion_every": (_count(1), "remove_motion_every"),
        "removed_freedom": (_count(0), "removed_freedom"),
    },
    "start": {
        "temperature": (_amount(TEMPERATURE), "start.temperature"),
        "constrain": (_flag, "start.constrain_positions start.constrain_velocities"),
        "remove_motion": (_MOTION, "start.remove_motion"),
    },
    "forcefield": {
        "bonds": (_one_of("quartic", "harmonic"), "interactions.bond_form"),
        "angles": (_one_of("cosine", "harmonic"), "interactions.angle_form"),
        "omit": (_omitted, "interactions.omitted"),
    },
    "nonbonded": {
        "cutoff": (_amount(LENGTH, above=True), "search.cutoff"),
        "inner_cutoff": (_amount(LENGTH, above=True), "search.inner_cutoff"),
        "cutoff_by": (_one_of("charge group", "atom"), "interactions.cutoff_by"),
        "search_every": (_count(1), "search.every"),
        "rf_permittivity": (_or_infinite(_amount(NUMBER, 1)), "interactions.rf_permittivity"),
        "rf_radius": (_or_infinite(_amount(LENGTH, above=True)), "interactions.rf_radius"),
        "rf_kappa": (_amount(LENGTH**-1), "interactions.rf_kappa"),
        "rf_on_excluded": (_flag, "interactions.rf_on_excluded"),
    },
    "constraints": {
        "bonds": (_one_of("none", "hydrogen", "all", "listed"), "interactions.constrained_bonds"),
        "solvent": (_one_of("shake", "settle"), "interactions.solvent_solver"),
        "tolerance": (
            _amount(NUMBER, above=True),
            "interactions.solute_tolerance interactions.solvent_tolerance",
        ),
    },
    "output": {
        "energy_every": (_count(0), "output.energy_every"),
        "energy_groups": (_group_ends, "interactions.energy_group_ends"),
        "print_every": (_count(0), "output.print_every"),
        "trajectory_every": (_count(0), "output.trajectory_every"),
        "trajectory_atoms": (_one_of("all", "solute"), "output.trajectory_atoms"),
        "trajectory_format": (_one_of("xtc", "dcd"), "output.trajectory_format"),
    },
}
SECTIONS = (*_KEYS, "thermostat", "barostat", "integrator", "coupling")
_SCALINGS = {
    "isotropic": (1, 1, 1),
    "semi-isotropic": (1, 1, 2),
    "anisotropic": (1, 2, 3),
    "z only": (0, 0, 1),
}
_WATER_COMPRESSIBILITY = 7.51e-4  # nm^3 mol/kJ


def apply_settings(root: Table, settings: Settings) -> Settings:
    """Those that a system is built with."""
    draft = Draft(settings)
    for section, keys in _KEYS.items():
        table = root.table(section)
        table.allow(keys)
        for key in table:
            reader, targets = keys[key]
            for target in targets.split():
                draft.set(target, reader(table, key), table.where(key))
    return draft.settings


def apply_dynamics(root: Table, settings: Settings, system: System, library: Library) -> Settings:
    """Those that need to know the system."""
    draft = Draft(settings)
    if "thermostat" in root:
        draft.set(
            "thermostat", _thermostat(root.table("thermostat"), system), root.where("thermostat")
        )
    if "barostat" in root:
        draft.set("barostat", _barostat(root.table("barostat")), root.where("barostat"))
    thermostat = draft.settings.thermostat
    counts: dict[str | None, int] = {
        "atom": len(system.atoms),
        "bath": len(thermostat.baths) if thermostat else 1,
    }

    def use(table: Table, kind: str) -> Use:
        table.allow(("use", "params"))
        spec = find_spec(table, library, kind)
        values = complete(table, spec, read_parameters(table, spec.parameters, counts))
        return Use(table.get("use", str), values)

    if "integrator" in root:
        draft.set("integrator", use(root.table("integrator"), "integrator"))
    return replace(
        draft.settings, couplings=tuple(use(table, "coupling") for table in root.tables("coupling"))
    )


def _thermostat(table: Table, system: System) -> Thermostat:
    table.allow(("temperature", "coupling_time", "baths"))
    coupling_time = (
        table.scalar("coupling_time", TIME, 0, above=True) if "coupling_time" in table else 0.1
    )
    bath = Bath(table.scalar("temperature", TEMPERATURE, 0), coupling_time)
    ends = {len(system.atoms)}
    if "baths" not in table or table.choice("baths", ("one", "solute and solvent")) != "one":
        ends |= {int((~system.atoms.is_solvent).sum())} - {0}
    ranges = tuple(BathRange(end, at, at) for at, end in enumerate(sorted(ends)))
    return Thermostat((bath,) * len(ranges), ranges)


def _barostat(table: Table) -> Barostat:
    table.allow(("pressure", "coupling_time", "compressibility", "scaling"))
    pressure = table.quantity("pressure", PRESSURE)
    if pressure.shape not in ((), (3,)):
        table.fail("pressure", "`pressure` must be one value, or a list of three for x, y and z")
    x, y, z = np.broadcast_to(pressure, 3).tolist()
    return Barostat(
        (x, y, z),
        table.scalar("coupling_time", TIME, 0, above=True) if "coupling_time" in table else 0.5,
        table.scalar("compressibility", PRESSURE**-1, 0, above=True)
        if "compressibility" in table
        else _WATER_COMPRESSIBILITY,
        _SCALINGS[table.choice("scaling", _SCALINGS) if "scaling" in table else "isotropic"],
    )
