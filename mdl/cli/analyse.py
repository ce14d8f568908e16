"""`mdl analyse`: each of its commands writes a table and a plot."""

import argparse
import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mdl.cli.common import DONE, amount, assigned, number, positive, whole_number
from mdl.runtime.analysis import energies
from mdl.runtime.analysis.common import inputs_of, temperature_of
from mdl.runtime.analysis.result import Result
from mdl.runtime.analysis.trajectory import liquids, maps, nmr, series, shape
from mdl.runtime.analysis.trajectory.extraction import extract
from mdl.runtime.analysis.trajectory.frames import Frames
from mdl.runtime.analysis.trajectory.probes import Question, Series
from mdl.runtime.analysis.universe import RunFolder, open_universe
from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.text import to_integer
from mdl.runtime.model.arrays import Ints
from mdl.runtime.model.system import Configuration
from mdl.runtime.output.folder import ANALYSIS, results_in
from mdl.runtime.output.structure import Structure
from mdl.runtime.project.loading import PROJECT_FILE, load_project, read_project_file
from mdl.runtime.project.tables import Table

_COUNT = whole_number(1, 10**7)
# Each option: its value, its meaning, and what else argparse is told.
_OPTIONS: dict[str, tuple[str | None, str, dict[str, Any]]] = {
    "select": (
        "SELECTION",
        "default for shapes and maps: the solute without ions",
        {"action": "append", "default": []},
    ),
    "fit": ("SELECTION", "the atoms to superpose", {}),
    "reference": ("FILE", "default: the first frame", {"type": Path}),
    "of": ("TEXT", "an expression in the atoms i, j, k, l, or the name of a spec", {}),
    "atoms": (
        "I,J,...",
        "one instance; or give a --select for each atom",
        {"action": "append", "default": []},
    ),
    "specs": ("FILE", "your own functions, coordinates and terms", {"type": Path}),
    "param": ("NAME=VALUE", "of the spec", {"action": "append", "default": []}),
    "column": ("NAME", "of the energy files; may be repeated", {"action": "append", "default": []}),
    "bins": ("N", "default: 100", {"type": _COUNT, "default": 100}),
    "range": ("X", "default: that of the values", {"type": number, "nargs": 2}),
    "keep-mean": (None, "do not take it off first", {"action": "store_true"}),
    "axis": ("X", "default: 0 0 1", {"type": number, "nargs": 3, "default": [0, 0, 1]}),
    "cutoff": ("NM", "see the manual for its default", {"type": positive}),
    "angle": (
        "DEGREES",
        "the least at the hydrogen; default: 150",
        {"type": amount, "default": 150},
    ),
    "components": ("N", "default: 3", {"type": _COUNT, "default": 3}),
    "probe": ("NM", "the solvent's radius; default: 0.14", {"type": amount, "default": 0.14}),
    "spacing": ("NM", "default: 0.1", {"type": positive, "default": 0.1}),
    "width": ("NM", "of each charge; default: 0.1", {"type": positive, "default": 0.1}),
    "temperature": ("K", "default: that of the run", {"type": positive}),
    "rf-permittivity": ("X", "default: that of the run; 0 is a conductor", {"type": amount}),
    "type": ("NAME", "the atom type to insert", {"required": True}),
    "insertions": ("N", "into each frame; default: 8192", {"type": _COUNT, "default": 8192}),
    "seed": ("N", "default: 0", {"type": whole_number(0, 2**53), "default": 0}),
    "data": ("FILE", "a GROMOS restraint file, or a table", {"type": Path, "required": True}),
    "power": ("3|6", "of the average; default: 6", {"type": int, "choices": (3, 6), "default": 6}),
    "to": (
        "FILE",
        ".xtc, .trr, .dcd or .trc; or one frame as .pdb, .gro or .cnf",
        {"type": Path, "required": True},
    ),
    "at": ("PS", "the time of that one frame; default: the last", {"type": number}),
}
_OF_A_QUANTITY = "of atoms select specs param"


class _Asked:
    """The options, and what they stand for."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.options = name, options

    @cached_property
    def run(self) -> RunFolder:
        folder = self.options.folder
        return RunFolder(folder / "out" if (folder / PROJECT_FILE).is_file() else folder)

    @cached_property
    def frames(self) -> Frames:
        options, folder = self.options, self.options.folder
        if options.trajectory is None:
            universe = self.run.universe()
            return Frames(self.run.structure, universe, options.skip, options.every)
        structure = (
            Structure.of(load_project(read_project_file(folder), {}).system)
            if self._has_no_run
            else self.run.structure
        )
        frames = Frames(
            structure, open_universe(structure, options.trajectory), options.skip, options.every
        )
        frames.mend_molecules()
        return frames

    @property
    def _has_no_run(self) -> bool:
        return bool(
            getattr(self.options, "trajectory", None)
            and (self.options.folder / PROJECT_FILE).is_file()
        )

    @cached_property
    def stem(self) -> Path:
        """Only in the folder for analyses is a file replaced unasked."""
        usual = (self.options.folder if self._has_no_run else self.run.path) / ANALYSIS / self.name
        if (out := self.options.out) is None:
            return Path(usual)
        if out.is_dir():
            raise InputError(
                "--out is the name of the results, and this is a folder", Location(out)
            )
        stem = Path(out.with_suffix("") if out.suffix in (".csv", ".png") else out)
        for path in (Path(f"{stem}.{kind}") for kind in ("csv", "png", "dx")):
            if path in results_in(path.parent):
                raise InputError(
                    "this is the output of a run", Location(path), "choose another --out"
                )
            if (
                path.exists()
                and not self.options.overwrite
                and path.parent.resolve() != usual.parent.resolve()
            ):
                raise InputError("there is such a file already", Location(path), "give --overwrite")
        return stem

    def setting(self, flag: str, read: Callable[[Mapping[str, Any]], float]) -> float:
        if (given := getattr(self.options, flag.replace("-", "_"))) is not None:
            return float(given)
        if self._has_no_run or not (inputs := inputs_of(self.run.path)):
            raise InputError(f"the settings of this run are not known, so --{flag} is needed")
        return read(inputs)

    @property
    def temperature(self) -> float:
        return self.setting("temperature", lambda _: temperature_of([self.run.path]))

    def selections(self, most: int, usual: str | None = None) -> list[Ints]:
        """The last stands for any that are left out."""
        if len(texts := self.options.select or [usual]) > most:
            raise InputError(
                f"`{self.name}` takes {'one' if most == 1 else 'two'} --select at most"
            )
        return [self.frames.select(text) for text in (texts + texts[-1:])[:most]]

    def pair(self) -> tuple[Ints, Ints]:
        first, second = self.selections(2)
        return first, second

    @property
    def atoms(self) -> Ints:
        return self.selections(1)[0]

    @property
    def fit(self) -> Ints | None:
        return None if self.options.fit is None else self.frames.select(self.options.fit, "--fit")

    @property
    def atoms_and_fit(self) -> tuple[Ints, Ints]:
        return self.atoms, self.atoms if self.fit is None else self.fit

    def _instances(self) -> Ints:
        options, count = self.options, len(self.frames.whole.atoms)
        if options.select:
            columns = [self.frames.select(text) for text in options.select]
            if options.atoms or len(set(map(len, columns))) > 1:
                raise InputError("give --atoms, or else selections of one size")
            return np.column_stack(columns)
        rows = [
            [to_integer(each.strip()) or 0 for each in text.split(",")] for text in options.atoms
        ]
        for text, row in zip(options.atoms, rows, strict=True):
            if not (
                len(set(row)) == len(row) == len(rows[0]) and 0 < min(row) <= max(row) <= count
            ):
                raise InputError(
                    f"--atoms {text} must be {len(rows[0])} different numbers from 1 to {count}"
                )
        return self.frames.places_of(np.array(rows or [[]], np.int64) - 1)

    def quantity(self, usual: str | None = None) -> Series:
        options = self.options
        if columns := getattr(options, "column", None):
            for flag in (
                each
                for each in (*_OF_A_QUANTITY.split(), "fit", "trajectory")
                if getattr(options, each)
            ):
                raise InputError(f"--{flag} has no meaning with --column")
            times, *values = energies.columns_of(self.run.path, options.skip, columns).values()
            every = slice(None, None, options.every)
            return Series(
                times[every], np.transpose(values)[every, :, None], "", [*dict.fromkeys(columns)]
            )
        if not (text := options.of or usual):
            raise InputError("say what to measure", hint='as in --of "distance(i, j)" --atoms 1,9')
        parameters = Table(dict(map(assigned, options.param)), Path("--param"))
        question = Question(text, self._instances(), options.specs, parameters)
        if self.fit is None:
            return question.answer(self.frames)
        return question.answer(
            self.frames,
            (Configuration(each, None, None) for each, _ in self.frames.fitted(self.fit)),
        )

    def grid(self) -> maps.Grid:
        return maps.Grid(self.frames, self.fit, self.options.spacing)


def _dielectric(asked: _Asked) -> Result:
    def of_run(inputs: Mapping[str, Any]) -> float:
        method = inputs["interactions.electrostatics"]
        key = (
            "interactions.rf_permittivity"
            if method == "reaction field"
            else "lattice.surface_permittivity"
        )
        return 1.0 if method in ("cutoff", "none") else float(inputs[key])

    return liquids.dielectric(
        asked.frames, asked.temperature, asked.setting("rf-permittivity", of_run) or math.inf
    )


def _widom(asked: _Asked) -> Result:
    cutoff, options = asked.setting("cutoff", lambda inputs: inputs["search.cutoff"]), asked.options
    return liquids.widom(
        asked.frames, options.type, asked.temperature, cutoff, options.insertions, options.seed
    )


def _extract(asked: _Asked) -> None:
    options = asked.options
    if options.to.exists() and not options.overwrite:
        raise InputError("there is such a file already", Location(options.to), "give --overwrite")
    count = extract(asked.frames, asked.selections(1, "all")[0], asked.fit, options.to, options.at)
    print(f"{options.to} has {count} {'frame' if count == 1 else 'frames'}.")


_VECTOR = "displacement(i, j)"
# Each analysis: its purpose, its options, and its work.
_ANALYSES: dict[str, tuple[str, str, Callable[[_Asked, Any], Result | None]]] = {
    "energies": (
        "averages with errors from blocks",
        "column",
        lambda a, o: energies.averages(energies.columns_of(a.run.path, o.skip, o.column)),
    ),
    "series": (
        "any quantity in time",
        f"{_OF_A_QUANTITY} fit column",
        lambda a, _: series.course(a.quantity()),
    ),
    "distribution": (
        "its histogram",
        f"{_OF_A_QUANTITY} fit column bins range",
        lambda a, o: series.distribution(a.quantity(), o.bins, o.range),
    ),
    "correlation": (
        "its autocorrelation",
        f"{_OF_A_QUANTITY} fit column keep-mean",
        lambda a, o: series.correlation(a.quantity(), o.keep_mean),
    ),
    "rmsd": (
        "deviation from a structure",
        "select fit reference",
        lambda a, o: shape.rmsd(a.frames, *a.atoms_and_fit, o.reference),
    ),
    "rmsf": (
        "fluctuation of each atom",
        "select fit",
        lambda a, _: shape.rmsf(a.frames, *a.atoms_and_fit),
    ),
    "gyration": ("radius of gyration", "select", lambda a, _: shape.gyration(a.frames, a.atoms)),
    "surface": (
        "solvent-accessible area",
        "select probe",
        lambda a, o: shape.surface(a.frames, a.atoms, o.probe),
    ),
    "hbonds": (
        "hydrogen bonds",
        "select cutoff angle",
        lambda a, o: shape.hydrogen_bonds(a.frames, *a.pair(), o.cutoff or 0.35, o.angle),
    ),
    "dssp": (
        "helices and strands",
        "select",
        lambda a, _: shape.secondary_structure(a.frames, a.atoms),
    ),
    "cluster": (
        "conformations, and their RMSD matrix",
        "select cutoff",
        lambda a, o: shape.clusters(a.frames, a.atoms, o.cutoff or 0.1),
    ),
    "pca": (
        "principal components",
        "select fit components",
        lambda a, o: shape.principal_components(a.frames, *a.atoms_and_fit, o.components),
    ),
    "rdf": (
        "radial distribution",
        "select bins cutoff",
        lambda a, o: liquids.radial_distribution(a.frames, *a.pair(), o.bins, o.cutoff),
    ),
    "diffusion": (
        "diffusion constant",
        "select",
        lambda a, _: liquids.diffusion(a.frames, a.atoms),
    ),
    "rotation": (
        "rotational relaxation",
        f"{_OF_A_QUANTITY} fit",
        lambda a, _: series.rotation(a.quantity(_VECTOR)),
    ),
    "dielectric": (
        "permittivity, and the dipole moment",
        "temperature rf-permittivity",
        lambda a, _: _dielectric(a),
    ),
    "viscosity": (
        "shear viscosity",
        "temperature",
        lambda a, o: energies.viscosity(a.run.path, o.skip, a.temperature),
    ),
    "widom": (
        "chemical potential by insertion",
        "type temperature cutoff insertions seed",
        lambda a, _: _widom(a),
    ),
    "density": (
        "map of where atoms are",
        "select fit spacing",
        lambda a, _: maps.density(a.frames, a.atoms, a.grid(), Path(f"{a.stem}.dx")),
    ),
    "potential": (
        "map of the electric potential",
        "select fit spacing cutoff width",
        lambda a, o: maps.potential(
            a.frames, a.atoms, a.grid(), o.cutoff, o.width, Path(f"{a.stem}.dx")
        ),
    ),
    "noe": (
        "violations of distance bounds",
        "data power",
        lambda a, o: nmr.noe(a.frames, o.data, o.power),
    ),
    "jvalues": ("3J couplings", "data", lambda a, o: nmr.couplings(a.frames, o.data)),
    "order": (
        "order parameters",
        f"{_OF_A_QUANTITY} fit axis",
        lambda a, o: series.order(a.quantity(_VECTOR), np.array(o.axis, float)),
    ),
    "extract": (
        "some atoms or frames, as a new file",
        "to select fit at",
        lambda a, _: _extract(a),
    ),
}


def add_analyse(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(required=True, metavar="WHAT")
    for name, (purpose, flags, _) in _ANALYSES.items():
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument(
            "folder",
            nargs="?",
            type=Path,
            default=Path("out"),
            metavar="DIR",
            help="a run's output, or its project; default: out",
        )
        for flag in flags.split():
            value, meaning, more = _OPTIONS[flag]
            own.add_argument(
                f"--{flag}", help=meaning, **(more | {"metavar": value} if value else more)
            )
        own.add_argument(
            "--skip", type=amount, default=0.0, metavar="PS", help="of the run's start"
        )
        if name not in ("energies", "viscosity"):
            own.add_argument(
                "--every", type=_COUNT, default=1, metavar="N", help="take each Nth frame"
            )
            own.add_argument(
                "--trajectory", type=Path, metavar="FILE", help="in place of the run's own"
            )
        if name != "extract":
            own.add_argument(
                "--out",
                type=Path,
                metavar="NAME",
                help=f"default: DIR/{ANALYSIS}/{name}, with .csv and .png",
            )
        own.add_argument(
            "--overwrite", action="store_true", help="replace a file that you have named"
        )
        own.set_defaults(command=partial(_analyse, name))


def _analyse(name: str, options: argparse.Namespace) -> int:
    asked = _Asked(name, options)
    stem = None if name == "extract" else asked.stem
    with warnings.catch_warnings(
        action="ignore", category=UserWarning
    ):  # MDAnalysis advises its programmers
        result = _ANALYSES[name][2](asked, options)
    if result and stem:
        result.write(stem)
    return DONE
