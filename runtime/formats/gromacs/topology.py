"""GROMACS topologies (.top and .itp): molecule types, with all their parameters looked up."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from mdl.dsl.diagnostics import suggest
from mdl.runtime.errors import InputError, Location, warn
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.gromacs.force_field import TYPE_DIRECTIVES, ForceField
from mdl.runtime.formats.gromacs.forms import ARITIES, FIXED, FORMS, PERTURBABLE, RANGES
from mdl.runtime.formats.gromacs.preprocessor import Line
from mdl.runtime.model.system import MOST_ATOMS, require_within_limit

_HEADER = re.compile(r"\[\s*([\w-]+)\s*\]")
_OF_MOLECULES = ("atoms", "exclusions", "virtual_sitesn", *FORMS)
_UNIMPLEMENTED = ("pairs_nb",)
_WITHOUT_EFFECT = ("system", "implicit_genborn_params", "implicit_surface_params")
_KNOWN = (
    "defaults",
    "atomtypes",
    "moleculetype",
    "molecules",
    *TYPE_DIRECTIVES,
    *_OF_MOLECULES,
    *_UNIMPLEMENTED,
    *_WITHOUT_EFFECT,
)


@dataclass(frozen=True)
class Atom:
    type: str
    residue: int
    residue_name: str
    name: str
    charge: float
    mass: float
    is_shell: bool
    where: Location
    end: "Atom | None" = None  # as it is in state B, if that differs

    def in_state(self, state: int) -> "Atom":
        return self.end if state and self.end else self


@dataclass
class Instances:
    atoms: list[list[int]] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)  # NaN for a pair's that are generated
    end_values: list[list[float]] = field(default_factory=list)

    def add(
        self, atoms: list[int], values: list[float], end_values: list[float] | None = None
    ) -> None:
        self.atoms.append(atoms)
        self.values.append(values)
        self.end_values.append(values if end_values is None else end_values)


@dataclass
class Molecule:
    name: str
    excluded_bonds: int
    lines: list[tuple[str, Line]] = field(default_factory=list)  # read only if the molecule is used
    atoms: list[Atom] = field(default_factory=list)
    instances: dict[tuple[str, int], Instances] = field(
        default_factory=lambda: defaultdict(Instances)
    )
    fixed_pairs: Instances = field(default_factory=Instances)  # a product of charges, C6 and C12
    exclusions: list[tuple[int, int]] = field(default_factory=list)


@dataclass(frozen=True)
class Topology:
    force_field: ForceField
    molecules: list[tuple[Molecule, int]]


def read_topology(lines: Iterable[Line], where: Location, has_end: bool = False) -> Topology:
    """Unless a run has a state B, the values for that are passed over."""
    force_field, types, used = ForceField(), dict[str, Molecule](), list[tuple[Molecule, int]]()
    directive, molecule = "", None
    for line in lines:
        if line.text.startswith("["):
            directive = _directive(line)
        elif directive == "defaults":
            force_field.read_defaults(line.fields("[ defaults ]"))
        elif directive == "atomtypes":
            force_field.read_atom_type(line)
        elif directive in TYPE_DIRECTIVES:
            force_field.read_entry(directive, line)
        elif directive == "moleculetype":
            fields = line.fields("[ moleculetype ]")
            molecule = Molecule(fields.word("the name"), fields.integer("nrexcl", 0))
            if types.setdefault(molecule.name, molecule) is not molecule:
                fields.fail(f"`{molecule.name}` is defined twice")
        elif directive == "molecules":
            used.append(_count(line.fields("[ molecules ]"), types))
        elif directive and directive not in _WITHOUT_EFFECT:
            if molecule is None:
                raise InputError(f"[ {directive} ] must follow a [ moleculetype ]", line.where)
            molecule.lines.append((directive, line))
    for missing, is_there in (
        ("defaults", force_field.combination),
        ("molecules", any(count for _, count in used)),
    ):
        if not is_there:
            raise InputError(
                f"there is nothing under [ {missing} ]", where, "is the topology complete?"
            )
    used = [(each, count) for each, count in used if count]
    for each in {each.name: each for each, _ in used}.values():
        _read_molecule(each, force_field, where, has_end)
    require_within_limit(sum(len(each.atoms) * count for each, count in used), where)
    return Topology(force_field, used)


def _directive(line: Line) -> str:
    found = _HEADER.fullmatch(line.text)
    name = (
        re.sub("^dummies", "virtual_sites", found[1].lower().replace("-", "_"))
        if found
        else line.text
    )
    if name == "intermolecular_interactions":
        raise InputError(
            f"[ {name} ] is not implemented", line.where, "attach the terms in an mdl.toml"
        )
    if name not in _KNOWN:
        raise InputError(f"unknown directive `{name}`", line.where, suggest(name, _KNOWN))
    return name


def _count(fields: Fields, types: dict[str, Molecule]) -> tuple[Molecule, int]:
    name = fields.word("the name")
    matches = (
        [types[name]]
        if name in types
        else [each for key, each in types.items() if key.lower() == name.lower()]
    )
    if len(matches) != 1:
        fields.fail(f"there is no molecule type `{name}`", suggest(name, types))
    count = fields.integer("the number of molecules", 0, MOST_ATOMS)
    fields.finish()
    return matches[0], count


def _read_molecule(
    molecule: Molecule, force_field: ForceField, where: Location, has_end: bool
) -> None:
    for directive, line in molecule.lines:
        fields, count = line.fields(f"[ {directive} ]"), len(molecule.atoms)
        if directive in _UNIMPLEMENTED:
            raise InputError(f"[ {directive} ] is not implemented", line.where)
        if directive == "atoms":
            atom = _atom(fields, count + 1, force_field)
            molecule.atoms.append(
                _with_end(atom, fields, force_field) if has_end and len(fields) else atom
            )
        elif directive == "exclusions":
            first, *others = (fields.integer("an atom", 1, count) - 1 for _ in range(len(fields)))
            molecule.exclusions += [(first, other) for other in others if other != first]
        elif directive == "virtual_sitesn":
            _centre_site(fields, molecule)
        else:
            _interaction(directive, fields, molecule, force_field, has_end)
    if not molecule.atoms:
        raise InputError(f"the molecule type `{molecule.name}` has no atoms", where)


def _atom(fields: Fields, number: int, force_field: ForceField) -> Atom:
    fields.integer("the atom's number", number, number)
    kind = force_field.atom_types[name := _type_name(fields, force_field)]
    if not (
        residue := re.fullmatch(
            r"(-?[0-9]{1,9})[A-Za-z]?", word := fields.word("the residue number")
        )
    ):
        fields.fail(f"the residue number cannot be `{word}`")
    residue_name, atom_name, _ = (
        fields.word("the residue"),
        fields.word("the name"),
        fields.integer("the charge group"),
    )
    charge = fields.real("the charge") if len(fields) else kind.charge
    mass = fields.real("the mass", 0) if len(fields) else kind.mass
    return Atom(
        name, int(residue[1]), residue_name, atom_name, charge, mass, kind.is_shell, fields.where
    )


def _type_name(fields: Fields, force_field: ForceField) -> str:
    if (name := fields.word("the type")) not in force_field.atom_types:
        fields.fail(
            f"there is no atom type `{name}`",
            suggest(name, force_field.atom_types, "is the force field included?"),
        )
    return name


def _with_end(atom: Atom, fields: Fields, force_field: ForceField) -> Atom:
    kind = force_field.atom_types[name := _type_name(fields, force_field)]
    charge = fields.real("the charge in state B") if len(fields) else kind.charge
    mass = fields.real("the mass in state B", 0) if len(fields) else kind.mass
    fields.finish()
    return replace(atom, end=replace(atom, type=name, charge=charge, mass=mass))


def _interaction(
    directive: str, fields: Fields, molecule: Molecule, force_field: ForceField, has_end: bool
) -> None:
    atoms = [
        fields.integer("an atom", 1, len(molecule.atoms)) - 1 for _ in range(ARITIES[directive])
    ]
    vectors = [atoms[:2], atoms[2:]] if directive == "angle_restraints" else [atoms]
    if any(len(set(each)) < len(each) for each in vectors):
        fields.fail("one atom is named twice")
    function = fields.integer("the function") if len(fields) else 1
    if function not in FORMS[directive]:
        fields.fail(
            f"function {function} is not implemented",
            f"there are {', '.join(map(str, FORMS[directive]))}",
        )
    if directive == "settles" and atoms[0] + 3 > len(molecule.atoms):
        fields.fail("two hydrogens must follow the oxygen")
    names, has_end = FORMS[directive][function].names, has_end and directive in PERTURBABLE
    if len(fields) or not names:
        rows = [_both_states(fields, names, has_end)]
    else:
        own = [molecule.atoms[atom] for atom in atoms]
        types, end_types = ([each.in_state(state).type for each in own] for state in range(2))
        first = last = _by_types(directive, function, types, force_field, has_end)
        if has_end and end_types != types:
            last = _by_types(directive, function, end_types, force_field, has_end)
        if first and not last:
            missing = f"there are no parameters for the types {' '.join(end_types)} of state B"
            warn(f"{fields.where}: {missing}, so those of state A stay")
            last = first
        if not first:
            if directive != "pairs":
                types = [force_field.atom_types[kind].bonded_name for kind in types]
            fields.fail(f"there are no parameters here, and none for the types {' '.join(types)}")
        if len(last) != len(first):
            fields.fail(
                "the types of states A and B have different numbers of terms",
                "give the values here",
            )
        rows = [(a[0], b[1]) for a, b in zip(first, last, strict=True)]
    for values, end_values in rows:
        for name, a, b in zip(names, values, end_values, strict=True):
            if name in FIXED and a != b:
                fields.fail(f"the {name} cannot differ between states A and B")
        molecule.instances[directive, function].add(atoms, values, end_values)


def _by_types(
    directive: str, function: int, kinds: list[str], force_field: ForceField, has_end: bool
) -> list[tuple[list[float], list[float]]]:
    names = FORMS[directive][function].names
    if directive != "pairs":
        kinds = [force_field.atom_types[kind].bonded_name for kind in kinds]
    lines = force_field.lookup(directive, function, tuple(kinds))
    if not lines and (directive, function) == ("pairs", 1) and force_field.generates_pairs:
        return [([math.nan] * 2, [math.nan] * 2)]
    return [
        _both_states(line.fields(f"the type of this entry of [ {directive} ]"), names, has_end)
        for line in lines
    ]


def _both_states(
    fields: Fields, names: list[str], has_end: bool
) -> tuple[list[float], list[float]]:
    """State B need not repeat a multiplicity."""
    values = [_value(fields, name) for name in names]
    if not (has_end and names and len(fields)):
        return values, values
    end_values = [
        _value(fields, name) if len(fields) or name not in FIXED else value
        for name, value in zip(names, values, strict=True)
    ]
    fields.finish()
    return values, end_values


def _value(fields: Fields, name: str) -> float:
    if name in RANGES:
        return fields.integer(name, *RANGES[name])
    return (
        fields.positive(name)
        if name.endswith("polarisability") or name.startswith("along")
        else fields.real(name)
    )


def _centre_site(fields: Fields, molecule: Molecule) -> None:
    """A weighted centre is the first atom, plus a share of the way to each of the others."""
    count = len(molecule.atoms)
    site, kind = fields.integer("the site", 1, count) - 1, fields.integer("the function", 1, 3)
    members: list[tuple[int, float]] = []
    while len(fields) or not members:
        atom = fields.integer("an atom", 1, count) - 1
        members.append(
            (
                atom,
                fields.real("a weight")
                if kind == 3
                else molecule.atoms[atom].mass
                if kind == 2
                else 1.0,
            )
        )
    if not (total := sum(weight for _, weight in members)):
        fields.fail("the weights add up to zero")
    for atom, weight in members:
        is_first = atom == members[0][0]
        instances = molecule.instances["virtual_sites1" if is_first else "virtual_sites2", 1]
        instances.add(
            [site, atom] if is_first else [site, members[0][0], atom],
            [] if is_first else [weight / total],
        )
