"""What is run: boxes of water made here, and folders of the user's."""

import re
import shutil
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
_WATER, _MOLECULES = ROOT / "examples" / "water", 500
_DYNAMICS = """
integrator = md
dt = 0.002
continuation = yes
nstenergy = 1000
tcoupl = v-rescale
tc-grps = System
tau-t = 0.1
ref-t = 300
nsttcouple = 10
ld-seed = 1
"""
REACTION_FIELD = "coulombtype = reaction-field\nepsilon-rf = 61"
BUCKINGHAM = {"a": 1.6e6, "b": 42.0, "c6": 3e-3}  # between oxygens, in kJ/mol and nm
_METHANOL = """
MC 15.035 0 A 0.0096138 2.6646e-5
MO 15.9994 0 A 0.0022619 1.5055e-6
MH 1.008 0 A 0 0
[ moleculetype ]
methanol 2
[ atoms ]
1 MO 1 MOH O 1 -0.674
2 MH 1 MOH H 1 0.408
3 MC 1 MOH C 1 0.266
[ constraints ]
1 2 1 0.1
1 3 1 0.143
2 3 1 0.199
[ moleculetype ]"""
_DECOUPLING = """
free-energy = yes
couple-moltype = methanol
couple-lambda0 = vdw-q
couple-lambda1 = none
fep-lambdas = 0 0.1 0.2 0.3 0.4 0.5 0.6 0.7 0.8 0.9 1
init-lambda-state = 4
calc-lambda-neighbors = -1
sc-alpha = 0.5
sc-coul = yes
nstdhdl = 100
"""
_RESTRAINED_PROJECT = """
[system]
topo = "water.top"
conf = "water.gro"
input = "run.mdp"

[[term]]
use = "gromos.restraints.distance"
atoms = {pairs}
params = {{ r0 = "0.5 nm", force_constant = "10 kJ/mol/nm^2", memory_time = "5 ps" }}
"""
_TITRATING_PROJECT = """
[system]
topo = "water.top"
conf = "water.gro"
input = "run.mdp"

[constant_ph]
ph = 7

[[constant_ph.site]]
select = "resid {sites}"
atoms = ["OW", "HW1", "HW2"]
charges = [[-0.82, 0.41, 0.41], [-0.85, 0.4, 0.35]]
pka = 7
correction = {{ powers = [1, 2, 3, 4, 5], coefficients = [0, "5 kJ/mol", "1 J/mol", "1 J/mol", "1 J/mol"] }}

[constant_ph.buffers]
select = "resid {buffers}"
atoms = ["OW"]
charges = [[-0.92], [-0.72]]
correction = {{ powers = [1, 2], coefficients = ["-10 kJ/mol", "10 kJ/mol"] }}
"""
_BUCKINGHAM_PROJECT = """
specs = ["buckingham.mdl"]

[system]
topo = "water.top"
conf = "water.gro"
input = "run.mdp"

[[term]]
use = "buckingham"
replaces = "lj"
params = {{ a = 0, c6 = 0 }}

[[term.pair]]
types = ["OW", "OW"]
params = {{ a = "{a} kJ/mol", b = "{b} / nm", c6 = "{c6} kJ/mol * nm^6" }}
"""


@dataclass(frozen=True)
class Input:
    """A folder with an mdl.toml, which only mdl can run, or with one .top, .gro and .mdp."""

    folder: Path
    has_buckingham: bool = False

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def is_project(self) -> bool:
        return (self.folder / "mdl.toml").exists()

    def file(self, extension: str) -> Path:
        found = sorted(self.folder.glob(f"*.{extension}"))
        if len(found) != 1:
            raise SystemExit(f"{self.folder} must hold an mdl.toml, or exactly one .{extension}")
        return found[0]


def water(folder: Path, copies: tuple[int, int, int], electrostatics: str, cutoff: float) -> Input:
    """The example's box of 1,500 atoms, repeated along each axis."""
    folder.mkdir()
    _, _, *atoms, box = (_WATER / "water.gro").read_text().splitlines()
    edges, count = [float(edge) for edge in box.split()], copies[0] * copies[1] * copies[2]
    with (folder / "water.gro").open("w") as gro:
        print("water", count * len(atoms), sep="\n", file=gro)
        for cell in product(*map(range, copies)):
            for line in atoms:
                moved = (
                    float(line[20 + 8 * k : 28 + 8 * k]) + cell[k] * edges[k] for k in range(3)
                )
                print(line[:20], *(f"{x:8.3f}" for x in moved), line[44:], sep="", file=gro)
        print(*(f"{edge * n:.5f}" for edge, n in zip(edges, copies, strict=True)), file=gro)
    topology = (_WATER / "water.top").read_text()
    (folder / "water.top").write_text(
        topology.replace(f"SOL  {_MOLECULES}", f"SOL  {count * _MOLECULES}")
    )
    (folder / "run.mdp").write_text(
        f"{_DYNAMICS}{electrostatics}\nrcoulomb = {cutoff}\nrvdw = {cutoff}\n"
    )
    return Input(folder)


def with_buckingham(plain: Input, folder: Path) -> Input:
    shutil.copytree(plain.folder, folder)
    shutil.copy(ROOT / "specs" / "buckingham.mdl", folder)
    (folder / "mdl.toml").write_text(_BUCKINGHAM_PROJECT.format(**BUCKINGHAM))
    return Input(folder, has_buckingham=True)


def with_restraints(plain: Input, folder: Path, count: int) -> Input:
    """Time-averaged ones, between the oxygens of waters that are anywhere in the box."""
    shutil.copytree(plain.folder, folder)
    pairs = [[1 + 6 * at, 4 + 6 * at] for at in range(count)]
    (folder / "mdl.toml").write_text(_RESTRAINED_PROJECT.format(pairs=pairs))
    return Input(folder)


def titrating(plain: Input, folder: Path, count: int) -> Input:
    """So many waters become sites of three atoms, and twice as many and one more become buffers."""
    shutil.copytree(plain.folder, folder)
    waters = int(plain.file("gro").read_text().split("\n", 2)[1]) // 3
    chosen = [
        str(each)
        for each in 1 + np.random.default_rng(0).choice(waters, 3 * count + 1, replace=False)
    ]
    (folder / "mdl.toml").write_text(
        _TITRATING_PROJECT.format(sites=" ".join(chosen[:count]), buffers=" ".join(chosen[count:]))
    )
    return Input(folder)


def with_solute(plain: Input, folder: Path, mdp: str = "") -> Input:
    """The first water becomes a methanol, and the waters that its methyl group would hit are left out."""
    shutil.copytree(plain.folder, folder)
    topology, gro, run = map(Input(folder).file, ("top", "gro", "mdp"))
    title, _, *atoms, box = gro.read_text().splitlines()
    positions = np.array([line[20:44].split() for line in atoms], float)
    methyl, edges = (
        positions[0] + 1.43 * (positions[2] - positions[0]),
        np.array(box.split(), float),
    )
    atoms[2] = atoms[2][:20] + "".join(f"{x:8.3f}" for x in methyl) + atoms[2][44:]
    gaps = np.linalg.norm((positions[::3] - methyl + edges / 2) % edges - edges / 2, axis=1)
    atoms = [line for at, line in enumerate(atoms) if at < 3 or gaps[at // 3] > 0.32]
    gro.write_text("\n".join([title, str(len(atoms)), *atoms, box, ""]))
    text = topology.read_text().split("[ system ]")[0].replace("[ moleculetype ]", _METHANOL, 1)
    topology.write_text(
        f"{text}[ system ]\nit\n[ molecules ]\nmethanol 1\nSOL {len(atoms) // 3 - 1}\n"
    )
    run.write_text(run.read_text().replace("continuation = yes", "") + mdp)
    return Input(folder)


def decoupled(plain: Input, folder: Path) -> Input:
    return with_solute(plain, folder, _DECOUPLING)


def growing(plain: Input, folder: Path) -> Input:
    single = re.sub(r"(?m)^(fep-lambdas|init-lambda-state).*$", "", _DECOUPLING)
    return with_solute(plain, folder, f"{single}init-lambda = 0.4\ndelta-lambda = 1e-6\n")


def at_constant_energy(plain: Input, folder: Path) -> Input:
    shutil.copytree(plain.folder, folder, copy_function=shutil.copyfile)
    changed = r"(?mi)^\s*(tcoupl|pcoupl|tc.grps|tau.t|ref.t|nstenergy|nstcalcenergy)\s*=.*$"
    mdp = Input(folder).file("mdp")
    mdp.write_text(re.sub(changed, "", mdp.read_text()) + "\nnstenergy = 50\nnstcalcenergy = 50\n")
    return Input(folder)
