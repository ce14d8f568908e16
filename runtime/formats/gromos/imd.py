"""GROMOS input files (.imd). Each field acts, is refused, or belongs to a method that is off."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mdl.dsl.diagnostics import suggest
from mdl.runtime.errors import InputError
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.gromos.blocks import BlockFile
from mdl.runtime.formats.text import to_real
from mdl.runtime.model.settings import Barostat, Bath, BathRange, Draft, Settings, Thermostat

Set = Callable[[str, object], None]

# Blocks whose first field switches the whole method off with a zero.
_UNIMPLEMENTED = {
    "AEDS": "accelerated EDS",
    "ANGLERES": "angle restraints",
    "BSLEUS": "ball-and-stick LEUS",
    "CGRAIN": "coarse graining",
    "DIHEDRALRES": "dihedral restraints",
    "DISTANCEFIELD": "distance-field restraints",
    "DISTANCERES": "distance restraints",
    "EDS": "enveloping distribution sampling",
    "ENERGYMIN": "energy minimisation",
    "INNERLOOP": "a choice of solvent loop; mdl generates its own",
    "JVALUERES": "J-value restraints",
    "LAMBDAS": "individual lambdas",
    "LOCALELEV": "local elevation",
    "MULTICELL": "multiple unit cells",
    "MULTIGRADIENT": "time-dependent settings",
    "MULTISTEP": "multiple time steps",
    "ORDERPARAMRES": "order-parameter restraints",
    "PERSCALE": "periodic scaling",
    "PERTURBATION": "perturbation",
    "POLARISE": "polarisation",
    "POSITIONRES": "position restraints",
    "PRECALCLAM": "energies at other lambdas",
    "QMMM": "QM/MM",
    "RDCRES": "dipolar-coupling restraints",
    "READTRAJ": "reading a trajectory",
    "ROTTRANS": "roto-translational constraints",
    "SASA": "implicit solvent",
    "STOCHDYN": "stochastic dynamics",
    "SYMRES": "symmetry restraints",
    "XRAYRES": "X-ray restraints",
}
_LATTICE_SUM_FIELDS = (
    "NSHAPE ASHAPE NA2CLC TOLA2 EPSLS NKX NKY NKZ KCUT NGX NGY NGZ NASORD NFDORD NALIAS NSPORD "
    "NQEVAL FACCUR NRDGRD NWRGRD"
)


def read_imd(path: Path) -> Settings:
    file, draft = BlockFile(path, "input file"), Draft()
    draft.set("output.trajectory_every", 0)
    for name, block in file.unread.items():
        if name not in _READERS and name not in _UNIMPLEMENTED:
            hint = suggest(name, [*_READERS, *_UNIMPLEMENTED], "remove it to run without it")
            raise InputError(f"the block {name} is unknown or not implemented", block.where, hint)
    for name in [name for name in file.unread if name in _UNIMPLEMENTED]:
        file.take(name).fields().require_off("the first switch", _UNIMPLEMENTED[name])
    for name, reader in _READERS.items():
        if name in file or name in _REQUIRED:
            with file.read(name) as fields:
                reader(fields, partial(_set_here, draft, fields))
    return draft.settings


def _set_here(draft: Draft, fields: Fields, key: str, value: object) -> None:
    draft.set(key, value, fields.where)


def _system(fields: Fields, put: Set) -> None:
    put("interactions.solute_copies", fields.integer("NPM", 0, 1))
    put("interactions.solvent_molecules", fields.integer("NSM", 0))


def _initialise(fields: Fields, put: Set) -> None:
    draws_velocities, constrain = fields.switch("NTIVEL"), fields.integer("NTISHK", 0, 3)
    put("start.constrain_positions", constrain in (1, 3))
    put("start.constrain_velocities", constrain in (2, 3))
    for name in ("NTINHT", "NTINHB", "NTISHI", "NTIRTC"):
        fields.switch(name)  # state that no method here has; molecules are made whole anyway
    put(
        "start.remove_motion",
        fields.choice("NTICOM", {"0": "none", "1": "translation", "2": "rotation"}),
    )
    fields.switch("NTISTI")
    put("seed", fields.integer("IG"))
    temperature = fields.real("TEMPI", 0)
    put("start.temperature", temperature if draws_velocities else None)


def _step(fields: Fields, put: Set) -> None:
    put("steps", fields.integer("NSTLIM", 0))
    put("start_time", fields.real("T", 0))
    put("timestep", fields.positive("DT"))


def _boundary(fields: Fields, put: Set) -> None:
    missing = {"2 triclinic": "a triclinic box", "-1 truncoct": "a truncated octahedron"}
    put("periodic", fields.choice("NTB", {"0 vacuum": False, "1 rectangular": True}, missing))
    put("removed_freedom", fields.integer("NDFMIN", 0))


def _baths(fields: Fields, put: Set) -> None:
    missing = {"1 nose-hoover": "Nose-Hoover", "2 nose-hoover-chains": "Nose-Hoover chains"}
    fields.choice("ALGORITHM", {"0 weak-coupling": 0}, missing)
    baths = []
    for _ in range(fields.integer("NBATHS", 0)):
        temperature, coupling_time = fields.real("TEMP0", 0), fields.real("TAU")
        if coupling_time <= 0 and coupling_time != -1:
            fields.fail("TAU must be above zero, or -1 for no coupling")
        baths.append(Bath(temperature, math.inf if coupling_time < 0 else coupling_time))
    ranges: list[BathRange] = []
    for _ in range(fields.integer("DOFSET", 1 if baths else 0) if baths or len(fields) else 0):
        end = fields.integer("LAST", ranges[-1].end + 1 if ranges else 1)
        centre, internal = (
            fields.integer(name, 1, len(baths)) - 1 for name in ("COMBATH", "IRBATH")
        )
        ranges.append(BathRange(end, centre, internal))
    put("thermostat", Thermostat(tuple(baths), tuple(ranges)) if baths else None)


def _pressure(fields: Fields, put: Set) -> None:
    couple = fields.choice("COUPLE", {"0 off": "off", "1 calc": "calc", "2 scale": "scale"})
    modes = {"0 off": (0, 0, 0), "1 iso": (1, 1, 1), "2 aniso": (1, 2, 3), "4 semianiso": None}
    if couple == "scale":
        axes = fields.choice("SCALE", modes, {"3 full": "fully anisotropic scaling"})
        compressibility, coupling_time = fields.positive("COMP"), fields.positive("TAUP")
    else:
        axes = fields.choice("SCALE", modes | {"3 full": None})
        compressibility, coupling_time = fields.real("COMP"), fields.real("TAUP")
    virial = fields.choice(
        "VIRIAL", {"0 none": None, "1 atomic": "atomic", "2 molecular group": "molecular"}
    )
    if virial is None and couple != "off":
        fields.fail("a pressure needs a virial", "set VIRIAL to 1 (atomic) or 2 (molecular)")
    put("virial", virial or "molecular")
    x, y, z = (fields.integer("SEMIANISOTROPIC", 0, 2) for _ in range(3))
    tensor = [fields.real("PRES0") for _ in range(9)]
    if couple == "scale":
        wanted = (tensor[0],) * 3 if axes == (1, 1, 1) else (tensor[0], tensor[4], tensor[8])
        put("barostat", Barostat(wanted, coupling_time, compressibility, axes or (x, y, z)))


def _force(fields: Fields, put: Set) -> None:
    terms = ("bond", "angle", "improper", "dihedral", "coulomb", "lj")
    off = [term for at, term in enumerate(terms, 1) if not fields.switch(f"NTF({at})")]
    put("interactions.omitted", frozenset(off))
    if (count := fields.integer("NEGR")) < 0:
        fields.fail(f"NEGR {count} (force groups) is not implemented", f"write {-count}")
    ends = [0]
    for _ in range(count):
        ends.append(fields.integer("NRE", ends[-1] + 1))
    put("interactions.energy_group_ends", tuple(ends[1:]) or None)


def _covalent_form(fields: Fields, put: Set) -> None:
    put("interactions.bond_form", fields.choice("NTBBH", {"0": "quartic", "1": "harmonic"}))
    put("interactions.angle_form", fields.choice("NTBAH", {"0": "cosine", "1": "harmonic"}))
    put("interactions.dihedral_form", fields.choice("NTBDN", {"0": "any phase", "1": "symmetric"}))


def _constraint(fields: Fields, put: Set) -> None:
    bonds = {"1 solvent": "none", "2 hydrogen": "hydrogen", "3 all": "all", "4 specified": "listed"}
    chosen = fields.choice("NTC", {"0 off": None, **bonds})
    put("interactions.rigid_solvent", chosen is not None)
    put("interactions.constrained_bonds", chosen or "none")
    missing = {"2 lincs": "LINCS", "3 flexshake": "flexible SHAKE"}
    fields.choice("NTCP", {"1 shake": 1}, missing)
    put("interactions.solute_tolerance", fields.positive("NTCP0"))
    missing |= {"5 m_shake": "M-SHAKE", "6 gpu_shake": "M-SHAKE on a GPU"}
    solver = fields.choice("NTCS", {"1 shake": "shake", "4 settle": "settle"}, missing)
    put("interactions.solvent_solver", solver)
    if solver == "shake" or len(fields):
        put("interactions.solvent_tolerance", fields.positive("NTCS0"))


def _pair_list(fields: Fields, put: Set) -> None:
    # Every algorithm and cell size finds the same pairs, and so does the search here.
    fields.choice("ALGORITHM", {"0 standard": 0, "1 grid": 1, "2 grid_cell": 2})
    put("search.every", fields.integer("NSNB", 1))
    put("search.inner_cutoff", inner := fields.positive("RCUTP"))
    put("search.cutoff", fields.real("RCUTL", inner))
    if (size := fields.word("SIZE")).lower() != "auto" and to_real(size) is None:
        fields.fail(f"SIZE must be a number or `auto`, but is `{size}`")
    kinds = {"0 chargegroup": "charge group", "1 atomic": "atom"}
    put("interactions.cutoff_by", fields.choice("TYPE", kinds))


def _nonbonded(fields: Fields, put: Set) -> None:
    missing = {"-1": "a reaction field as in LSERF", "2": "Ewald", "3": "P3M"}
    put(
        "interactions.electrostatics",
        fields.choice("NLRELE", {"0": "none", "1": "reaction field"}, missing),
    )
    put("interactions.rf_kappa", fields.real("APPAK", 0))
    put("interactions.rf_radius", fields.real("RCRF", 0) or math.inf)
    if 0 < (permittivity := fields.real("EPSRF", 0)) < 1:
        fields.fail("EPSRF must be at least 1, or 0 for a conductor")
    put("interactions.rf_permittivity", permittivity or math.inf)
    put("interactions.rf_on_excluded", fields.switch("NSLFEXCL"))
    for name in _LATTICE_SUM_FIELDS.split():
        fields.real(name)
    fields.require_off("NLRLJ", "the long-range Lennard-Jones correction")
    fields.real("SLVDNS")


def _centre_of_mass(fields: Fields, put: Set) -> None:
    if every := fields.integer("NSCM"):
        put("remove_motion", "translation" if every > 0 else "rotation")
        put("remove_motion_every", abs(every))


def _print_out(fields: Fields, put: Set) -> None:
    if every := fields.integer("NTPR", 0):
        put("output.print_every", every)
        put("output.energy_every", every)  # unless NTWE says otherwise
    fields.require_off("NTPP", "monitoring of dihedral transitions")


def _write_trajectory(fields: Fields, put: Set) -> None:
    every = fields.integer("NTWX")
    put("output.trajectory_every", abs(every))
    put("output.trajectory_atoms", "solute" if every < 0 else "all")
    fields.require_off("NTWSE", "a lowest-energy trajectory")
    fields.require_off("NTWV", "a velocity trajectory")
    fields.require_off("NTWF", "a force trajectory")
    if every := fields.integer("NTWE", 0):
        put("output.energy_every", every)
    fields.require_off("NTWG", "a free-energy trajectory")
    fields.require_off("NTWB", "block averages")


def _integrate(fields: Fields, put: Set) -> None:
    fields.choice("NINT", {"1 on": 1}, {"0 off": "no integration"})


_READERS = {
    "SYSTEM": _system,
    "STEP": _step,
    "BOUNDCOND": _boundary,
    "INITIALISE": _initialise,
    "MULTIBATH": _baths,
    "PRESSURESCALE": _pressure,
    "FORCE": _force,
    "COVALENTFORM": _covalent_form,
    "CONSTRAINT": _constraint,
    "PAIRLIST": _pair_list,
    "NONBONDED": _nonbonded,
    "COMTRANSROT": _centre_of_mass,
    "PRINTOUT": _print_out,
    "WRITETRAJ": _write_trajectory,
    "INTEGRATE": _integrate,
}
_REQUIRED = ("SYSTEM", "STEP", "BOUNDCOND", "FORCE", "CONSTRAINT", "PAIRLIST", "NONBONDED")
