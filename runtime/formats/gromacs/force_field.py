"""The part of a topology that gives parameters by atom type."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from mdl.compiler.library import call_function
from mdl.compiler.tables import Spline
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.gromacs.forms import ARITIES
from mdl.runtime.formats.gromacs.preprocessor import Line
from mdl.runtime.formats.text import to_integer
from mdl.runtime.model.arrays import Floats

TYPE_DIRECTIVES = {
    "bondtypes": "bonds",
    "constrainttypes": "constraints",
    "pairtypes": "pairs",
    "nonbond_params": "nonbonded",
    "angletypes": "angles",
    "dihedraltypes": "dihedrals",
    "cmaptypes": "cmap",
}
Names = tuple[str, ...]


@dataclass(frozen=True)
class AtomType:
    bonded_name: str
    mass: float
    charge: float
    is_shell: bool
    lennard_jones: tuple[float, float]  # C6 and C12, or sigma and epsilon


@dataclass
class ForceField:
    combination: int = 0
    generates_pairs: bool = False
    fudge_lj: float = 1.0
    fudge_coulomb: float = 1.0
    atom_types: dict[str, AtomType] = field(default_factory=dict)
    maps: list[Spline] = field(default_factory=list)
    # By directive and function, and then by the names of the types: the words of each line.
    _entries: dict[tuple[str, int], dict[Names, list[Line]]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    _last_key: object = None
    _found: dict[tuple[str, int, Names], list[Line]] = field(default_factory=dict)

    def read_defaults(self, fields: Fields) -> None:
        fields.choice(
            "nbfunc", {"1 lj": 1}, {"2 buckingham": "Buckingham; attach it as a pair term"}
        )
        self.combination = fields.choice(
            "comb-rule", {"1 geometric": 1, "2 arithmetic": 2, "3 geomsigeps": 3}
        )
        self.generates_pairs = bool(len(fields)) and fields.choice(
            "gen-pairs", {"no n": False, "yes y": True}
        )
        self.fudge_lj = fields.real("fudgeLJ") if len(fields) else 1.0
        self.fudge_coulomb = fields.real("fudgeQQ") if len(fields) else 1.0
        if len(fields):
            fields.integer("the power of the repulsion", 12, 12)

    def read_atom_type(self, line: Line) -> None:
        """A bonded type and an atomic number may each stand between the name and the mass."""
        words, fields = line.text.split(), line.fields("[ atomtypes ]")
        extra = next(
            (
                n
                for n in (2, 1, 0)
                if len(words) > n + 3 and words[n + 3].upper() in tuple("ASVDBN")
            ),
            None,
        )
        if extra is None:
            fields.fail("no particle type (A, S or V) follows the mass and the charge")
        name, *others = (fields.word("a name") for _ in range(1 + extra))
        bonded = others[0] if others and (extra == 2 or to_integer(others[0]) is None) else name
        mass, charge, kind = (
            fields.real("the mass", 0),
            fields.real("the charge"),
            fields.word("ptype"),
        )
        self.atom_types[name] = AtomType(
            bonded, mass, charge, kind.upper() == "S", (fields.real("V"), fields.real("W"))
        )

    def read_entry(self, directive: str, line: Line) -> None:
        """Its numbers are read only if a molecule turns out to need them."""
        words, fields, count = (
            line.text.split(),
            line.fields(f"[ {directive} ]"),
            ARITIES.get(TYPE_DIRECTIVES[directive], 2),
        )
        kind = TYPE_DIRECTIVES[directive]
        if kind == "dihedrals" and len(words) > 2 and len(words[2]) <= 2 and words[2].isdigit():
            count = 2
        names = tuple(fields.word("an atom type") for _ in range(count))
        function = fields.integer("the function")
        if kind == "dihedrals" and count == 2:
            names = (names[0], "X", "X", names[1]) if function == 2 else ("X", *names, "X")
        entry = Line(line.path, line.number, " ".join(words[count + 1 :]))
        if kind == "cmap":
            entry = Line(line.path, line.number, str(len(self.maps)))
            self.maps.append(_correction_map(fields))
        entries = self._entries[kind, _family(kind, function)]
        names = names[::-1] if kind != "cmap" and names[::-1] in entries else names
        repeats = function == 9 and self._last_key == (kind, names) and names in entries
        entries[names] = [*entries[names], entry] if repeats else [entry]
        self._last_key = kind, names
        self._found.clear()

    def lookup(self, kind: str, function: int, names: Names) -> list[Line]:
        """Among dihedrals, the match with the fewest wildcards wins, and then the earliest."""
        key = kind, _family(kind, function), names
        if key not in self._found:
            entries = self._entries[key[:2]]
            orders = (names,) if kind == "cmap" else (names, names[::-1])
            patterns = {
                tuple("X" if wild >> at & 1 else name for at, name in enumerate(order))
                for order in orders
                for wild in range(16 if kind == "dihedrals" else 1)
            }
            matches = (
                [each for each in entries if each in patterns]
                if kind == "dihedrals"
                else [*patterns & entries.keys()]
            )
            self._found[key] = (
                entries[min(matches, key=lambda each: each.count("X"))] if matches else []
            )
        return self._found[key]

    def as_c6_c12(self, v: Floats, w: Floats) -> Floats:
        if self.combination == 1:
            return np.array([v, w])
        return np.array(
            [call_function(f"gromacs.nonbonded.{name}_of", v, w) for name in ("c6", "c12")]
        )

    def lennard_jones(self, names: list[str]) -> Floats:
        """C6 and C12, by type and type."""
        v, w = np.reshape([self.atom_types[name].lennard_jones for name in names], (-1, 2)).T
        rule = "arithmetic" if self.combination == 2 else "geometric"
        mixed = call_function(f"gromacs.nonbonded.{rule}_mean", abs(v)[:, None], abs(v)) * np.where(
            np.minimum.outer(v, v) < 0, -1, 1
        )
        table = np.array([mixed, call_function("gromacs.nonbonded.geometric_mean", w[:, None], w)])
        for (a, b), (line,) in self._entries["nonbonded", 1].items():
            if a in names and b in names:
                fields = line.fields("[ nonbond_params ]")
                table[:, names.index(a), names.index(b)] = table[
                    :, names.index(b), names.index(a)
                ] = fields.real("V"), fields.real("W")
        return self.as_c6_c12(*table)


def _family(kind: str, function: int) -> int:
    """Functions that share their table of types."""
    return 1 if (kind, function) == ("dihedrals", 9) else function


def _correction_map(fields: Fields) -> Spline:
    size = fields.integer("the size of the grid", 3, 1000)
    fields.integer("the second size", size, size)
    values = np.reshape(
        [fields.real("a value of the grid") for _ in range(size * size)], (size, size)
    )
    fields.finish()
    return Spline.periodic_surface(-np.pi, 2 * np.pi, values)
