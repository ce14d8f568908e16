"""GROMACS inputs: against OpenMM's reading of the same files, and with mistakes in them."""

import json

import numpy as np
import openmm
import pytest
from openmm import app

from support import alcohol
from support.paths import edit, line_of


@pytest.fixture
def flags(tmp_path):
    return alcohol.write(tmp_path)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_energy_and_forces_are_those_of_openmm(flags, tmp_path, command):
    gro = app.GromacsGroFile(str(tmp_path / "chains.gro"))
    topology = app.GromacsTopFile(
        str(tmp_path / "chains.top"), periodicBoxVectors=gro.getPeriodicBoxVectors()
    )
    system = topology.createSystem(
        app.PME, 0.9, ewaldErrorTolerance=1e-7, useDispersionCorrection=False
    )
    context = openmm.Context(
        system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference")
    )
    context.setPositions(gro.positions)
    context.computeVirtualSites()
    state = context.getState(getEnergy=True, getForces=True)
    forces = state.getForces(asNumpy=True)._value
    forces[5:144:6] = 0  # OpenMM leaves on a site the force that it has passed on

    for precision in "double", "mixed":
        status, output, error = command("mdl", "energy", *flags, "--json", "--precision", precision)
        assert status == 0, error
        result = json.loads(output)
        assert result["potential"] == pytest.approx(state.getPotentialEnergy()._value, abs=0.01)
        assert np.linalg.norm(result["forces"] - forces) < 1e-5 * np.linalg.norm(forces)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("chains.top", '"types.itp"', '"absent.ff/types.itp"', "GMXLIB"),
        ("chains.top", "1 2 3 1\n", "1 2 9 1\n", "9"),
        ("chains.top", "1 2 3 1\n", "1 2 5 1\n", "no parameters"),
        ("chains.top", "5 O 1", "5 Q 1", "Q"),
        ("chains.top", "STIFF", "0.15 soft", "soft"),
        ("chains.top", "[ pairs ]", "[ pears ]", "pears"),
        ("chains.top", "ION 3", "IONS 3", "IONS"),
        ("types.itp", "#define STIFF", "#ifdef STIFF\n#define STIFF", "#endif"),
        ("chains.gro", "    1CHN     C2    2", "    1CHN     C2    2 x", ""),
        ("run.mdp", "pme-order = 6", "pme-ordr = 6", "pme-order"),
        ("run.mdp", "coulombtype = PME", "coulombtype = User", "User"),
        ("run.mdp", "rvdw = 0.9", "rvdw = far", "far"),
        ("run.mdp", "pme-order = 6", "pull = yes", "not implemented"),
    ],
)
def test_a_mistake_is_refused_with_file_line_and_cause(
    name, old, new, cause, flags, tmp_path, command
):
    edit(tmp_path / name, old, new)
    status, output, error = command("mdl", "energy", *flags)
    assert (status, output) == (2, "")
    assert f"{name}:{line_of(tmp_path / name, new.splitlines()[0])}:" in error
    assert cause in error


def test_a_force_field_is_found_through_gmxlib(flags, tmp_path, command, monkeypatch):
    before = command("mdl", "energy", *flags)
    (tmp_path / "library").mkdir()
    (tmp_path / "types.itp").rename(tmp_path / "library/types.itp")
    monkeypatch.setenv("GMXLIB", str(tmp_path / "library"))
    assert command("mdl", "energy", *flags) == before


def test_a_run_with_a_mesh_and_a_barostat_resumes_to_the_same_bits(water, command):
    assert command("mdl", "run", water, "--out", water / "whole")[0] == 0
    assert command("mdl", "run", water, "--steps", 13)[0] == 0
    assert command("mdl", "run", water, "--resume")[0] == 0
    for name in "energies.csv", "trajectory.xtc", "final.cnf":
        assert (water / "out" / name).read_bytes() == (water / "whole" / name).read_bytes()
