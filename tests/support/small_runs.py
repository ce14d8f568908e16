"""A program that takes every kind of kernel through a step or two, small enough for a simulator."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdl.cli.mdl import main
from mdl.compiler.opencl import printer
from mdl.runtime.model.settings import Bath, BathRange, Thermostat, Use
from support import alcohol
from support.charges import charges_in_box
from support.listed import Replay, term
from support.peptide import SOLUTE, simulate
from support.targets import ON_DEVICE


def lattice_sums():
    positions, box = np.random.default_rng(0).uniform(0, 2, (40, 3)), 2 * np.eye(3)
    for method, points in ("p3m", 6), ("ewald", 2):
        options = {"points": (points,) * 3, "aliases": 1, "width": 0.3}
        charges_in_box([1, -1] * 20, positions, box, method, 0.9, ON_DEVICE, **options).evaluate()


def sites_and_pressure():
    with tempfile.TemporaryDirectory() as name:
        flags = alcohol.write(folder := Path(name))
        (folder / "run.mdp").write_text(
            "coulombtype = PME\nrcoulomb = 0.9\nrvdw = 0.9\nfourierspacing = 0.3\nnsteps = 1\n"
            "constraints = all-bonds\ngen-vel = yes\npcoupl = berendsen\ntau-p = 1\nref-p = 1\n"
            "compressibility = 4e-5\nfree-energy = yes\ncouple-moltype = ION\ncouple-lambda1 = none\n"
            "fep-lambdas = 0.2 0.4\ninit-lambda-state = 0\nsc-alpha = 0.5\n"
        )
        assert main(["run", *map(str, flags), "--device", "opencl", "--out", f"{name}/out"]) == 0


def titration():
    with tempfile.TemporaryDirectory() as name:
        flags = alcohol.write(folder := Path(name))
        (folder / "run.mdp").write_text(
            "coulombtype = PME\nrcoulomb = 0.9\nrvdw = 0.9\nfourierspacing = 0.3\nnsteps = 1\n"
        )
        (folder / "mdl.toml").write_text(
            '[constant_ph]\nph = 4\ntemperature = "300 K"\ninterpolation = "hamiltonian"\n'
            '[[constant_ph.site]]\nselect = "resid 1 2"\natoms = ["C4", "O"]\n'
            "charges = [[0, 0], [0, -0.1], [-0.1, 0]]\npka = [4, 4]"
        )
        assert main(["run", name, *map(str, flags), "--device", "opencl"]) == 0


def neighbours():
    positions = np.random.default_rng(0).uniform(0, 1, (40, 3))
    Replay(term("stillinger_weber", np.arange(40)[:, None]), positions, np.eye(3), ON_DEVICE)(
        positions
    )


def droplets():
    baths = (Bath(300.0, 0.1),) * 3, (BathRange(SOLUTE, 0, 0), BathRange(SOLUTE + 24, 1, 2))
    for target, settings in [
        (
            ON_DEVICE,
            {"thermostat": Thermostat(*baths), "interactions__solvent_solver__name": "settle"},
        ),
        (
            replace(ON_DEVICE, precision="double"),
            {"integrator": Use("minimisers.conjugate_gradient")},
        ),
    ]:
        ends = {"interactions__energy_group_ends": (SOLUTE, SOLUTE + 24)}
        simulate(8, target, search__inner_cutoff=0.5, **ends, **settings).advance_and_sample()


if __name__ == "__main__":
    print(ON_DEVICE.device.name)
    if "without-barriers" in sys.argv:
        printer._STATEMENTS["barrier"] = ""
    else:
        droplets()
        sites_and_pressure()
        titration()
        neighbours()
    lattice_sums()
