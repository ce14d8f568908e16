"""How a system is simulated. The defaults are those of an mdl.toml that names no input file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mdl.runtime.errors import InputError, Location
from mdl.runtime.model.system import Parameters

Motion = Literal["none", "translation", "rotation"]  # "rotation" includes translation
Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Interactions:
    """Choices that a reader applies when it turns a topology into a system."""

    bond_form: Literal["quartic", "harmonic"] = "quartic"
    angle_form: Literal["cosine", "harmonic"] = "cosine"
    dihedral_form: Literal["any phase", "symmetric"] = "any phase"
    omitted: frozenset[str] = frozenset()  # of bond, angle, improper, dihedral, coulomb, lj
    cutoff_by: Literal["charge group", "atom"] = "charge group"
    electrostatics: Literal["reaction field", "none"] = "reaction field"
    rf_permittivity: float = 61.0  # infinity for a conductor
    rf_radius: float | None = None  # None: the cut-off. Infinity: plain Coulomb
    rf_kappa: float = 0.0
    rf_on_excluded: bool = True
    constrained_bonds: Literal["none", "hydrogen", "all", "listed"] = "all"
    solute_tolerance: float = 1e-4
    rigid_solvent: bool = True
    solvent_solver: Literal["shake", "settle"] = "shake"
    solvent_tolerance: float = 1e-4
    energy_group_ends: tuple[int, ...] | None = None  # last atom of each; None: one group
    solute_copies: int = 1
    solvent_molecules: int | None = None  # None: as many as the configuration holds


@dataclass(frozen=True)
class PairSearch:
    """Cut-offs act when the list is made. Forces from beyond the inner one last until the next."""

    cutoff: float = 1.4
    inner_cutoff: float | None = None  # None: a single range
    every: int = 5


@dataclass(frozen=True)
class Bath:
    temperature: float
    coupling_time: float  # infinity: measured, but not coupled


@dataclass(frozen=True)
class BathRange:
    """The atoms from the end of the previous range up to `end`, and their baths (from 0)."""

    end: int
    centre_bath: int  # takes the motion of each temperature group's centre of mass
    internal_bath: int  # takes the rest


@dataclass(frozen=True)
class Thermostat:
    baths: tuple[Bath, ...]
    ranges: tuple[BathRange, ...]


@dataclass(frozen=True)
class Barostat:
    pressure: Triple  # kJ/mol/nm^3, along x, y and z
    coupling_time: float
    compressibility: float  # nm^3 mol/kJ
    axes: tuple[int, int, int] = (1, 1, 1)  # axes with one number scale together; 0 stays fixed


@dataclass(frozen=True)
class Start:
    temperature: float | None = None  # draw Maxwell velocities; None: read them
    constrain_positions: bool = False
    constrain_velocities: bool = False
    remove_motion: Motion = "none"


@dataclass(frozen=True)
class Output:
    """Intervals in steps; 0 is never."""

    energy_every: int = 100
    print_every: int = 0
    trajectory_every: int = 500
    trajectory_atoms: Literal["all", "solute"] = "all"
    trajectory_format: Literal["xtc", "dcd"] = "xtc"


@dataclass(frozen=True)
class Use:
    """An integrator or a coupling by name, with values for its parameters."""

    spec: str
    parameters: Parameters = field(default_factory=dict)


@dataclass(frozen=True)
class Settings:
    steps: int = 1000
    timestep: float = 0.002
    start_time: float = 0.0
    seed: int = 0
    lambda_: float = 0.0
    periodic: bool | None = None  # None: if the configuration has a box
    integrator: Use = Use("integrators.leapfrog")
    couplings: tuple[Use, ...] = ()  # the user's own, after the built-in ones
    thermostat: Thermostat | None = None
    barostat: Barostat | None = None
    virial: Literal["molecular", "atomic"] = "molecular"
    remove_motion: Motion = "none"
    remove_motion_every: int = 100
    removed_freedom: int = 0  # degrees of freedom that the temperature leaves out
    interactions: Interactions = Interactions()
    search: PairSearch = PairSearch()
    start: Start = Start()
    output: Output = Output()
    # Where a value was set, by dotted field name ("search.cutoff"), for errors found later.
    origins: Mapping[str, Location] = field(default_factory=dict, compare=False, repr=False)

    def error(self, key: str, message: str, hint: str = "") -> InputError:
        return InputError(message, self.origins.get(key), hint)


@dataclass
class Draft:
    """Settings that a reader fills in one at a time."""

    settings: Settings = field(default_factory=Settings)

    def set(self, key: str, value: Any, where: Location | None = None) -> None:
        name, _, inner = key.partition(".")
        if inner:
            value = replace(getattr(self.settings, name), **{inner: value})
        origins = {**self.settings.origins, **({key: where} if where else {})}
        self.settings = replace(self.settings, **{name: value}, origins=origins)
