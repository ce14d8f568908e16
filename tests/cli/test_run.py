import json
import re
import signal
import subprocess
import time

import MDAnalysis
import numpy as np
import pytest

from mdl.runtime.formats.gromos.configuration import read_configuration
from mdl.runtime.output.folder import claimed
from support.paths import MDL, ROOT, edit
from support.targets import DEVICE_NAME


def contents(folder, *names):
    return {
        path.name: path.read_bytes() for path in folder.iterdir() if not names or path.name in names
    }


def final_state(folder):
    with np.load(folder / "checkpoint.npz") as archive:
        return {name: archive[name].tobytes() for name in ("state.x", "state.v", "state.box")}


def test_the_two_commands_on_a_copy_of_the_example(peptide, command, monkeypatch):
    monkeypatch.chdir(peptide)
    assert command("mdlc", "compile")[0] == 0
    status, output, progress = command("mdl", "run", "--fin", "end.g96")
    assert status == 0
    assert re.search(r"step 20/20, [\d.]+ ns/day, \S+ left", progress)
    assert re.search(r"^pair forces +[\d.]+", output, re.MULTILINE)
    table = np.genfromtxt("out/energies.csv", delimiter=",", names=True)
    assert table["step"].tolist() == [0, 4, 8, 12, 16]
    assert float(re.search(r"^tether +(\S+)", output, re.MULTILINE)[1]) == pytest.approx(
        table["tether"].mean()
    )
    np.testing.assert_allclose(table["total"], table["potential"] + table["kinetic"])
    point = json.loads(command("mdl", "energy", "--json")[1])
    assert point["potential"] == pytest.approx(table["potential"][0], rel=1e-4)
    ends = [
        read_configuration(peptide / name).configuration for name in ("end.g96", "out/final.cnf")
    ]
    assert np.array_equal(ends[0].positions, ends[1].positions)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["xtc", "dcd"])
def test_mdanalysis_opens_the_trajectory_of_a_resumed_run(kind, peptide, command):
    edit(peptide / "mdl.toml", "[output]", f'[output]\ntrajectory_format = "{kind}"')
    assert command("mdl", "run", peptide, "--steps", 10)[0] == 0
    middle = read_configuration(peptide / "out/final.cnf").configuration
    assert command("mdl", "run", peptide, "--resume")[0] == 0
    universe = MDAnalysis.Universe(
        peptide / "out/structure.gro", peptide / f"out/trajectory.{kind}"
    )
    assert len(universe.trajectory) == 4
    frame = universe.trajectory[2]
    np.testing.assert_allclose(frame.positions / 10, middle.positions, atol=6e-4)
    np.testing.assert_allclose(
        frame.dimensions, [*middle.box.diagonal() * 10, 90, 90, 90], rtol=1e-6
    )
    assert len(universe.select_atoms("resname ALA and name CA")) == 6
    assert kind == "dcd" or frame.time == pytest.approx(0.02)


@pytest.mark.parametrize("stops", [[0], [7], [10, 13]], ids=str)
def test_a_resumed_run_has_the_bits_of_an_unbroken_one(stops, peptide, command):
    assert command("mdl", "run", peptide, "--out", peptide / "whole")[0] == 0
    for at, steps in enumerate([*stops, 20]):
        assert command("mdl", "run", peptide, "--steps", steps, *["--resume"][:at])[0] == 0
    assert final_state(peptide / "out") == final_state(peptide / "whole")
    names = "energies.csv", "trajectory.xtc", "final.cnf"
    assert contents(peptide / "out", *names) == contents(peptide / "whole", *names)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(peptide, command):
    command("mdl", "run", peptide, "--steps", 8)
    command("mdl", "run", peptide, "--resume")
    before, state = (
        contents(peptide / "out", "energies.csv", "trajectory.xtc"),
        final_state(peptide / "out"),
    )
    path = peptide / "out/checkpoint.npz"
    path.write_bytes(path.read_bytes()[:9000] + b"rot" + path.read_bytes()[9003:])
    assert command("mdl", "run", peptide, "--resume")[0] == 0
    assert contents(peptide / "out", "energies.csv", "trajectory.xtc") == before
    assert final_state(peptide / "out") == state


@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda each: each.name
)
def test_an_interrupted_run_goes_on_without_a_lost_or_doubled_row(number, peptide, command):
    energies = peptide / "out/energies.csv"
    with subprocess.Popen(
        [*MDL, "run", peptide, "--steps", "9999999", "--device", DEVICE_NAME],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while process.poll() is None and not (
            energies.exists() and energies.read_text().count("\n") > 3
        ):
            time.sleep(0.01)
        process.send_signal(number)
        error = process.communicate()[1]
    assert number == signal.SIGKILL or (process.returncode, "--resume" in error) == (1, True)
    steps = 4 * energies.read_text().count("\n") + 10
    assert command("mdl", "run", peptide, "--steps", steps, "--resume")[0] == 0
    assert command("mdl", "run", peptide, "--steps", steps, "--out", peptide / "whole")[0] == 0
    names = "energies.csv", "trajectory.xtc", "final.cnf"
    assert contents(peptide / "out", *names) == contents(peptide / "whole", *names)


def test_a_result_is_never_overwritten_unasked(peptide, command):
    command("mdl", "run", peptide)
    (peptide / "out/notes.txt").write_text("mine")
    before = contents(peptide / "out")
    for arguments, cause in [
        ([], "there is a result here already"),
        (["--out", peptide / "new", "--fin", peptide / "out/final.cnf"], "there is a result here"),
        (["--overwrite", "--fin", peptide / "peptide.cnf"], "overwrite its own input"),
        (["--overwrite", "--conf", peptide / "out/final.cnf"], "overwrite its own input"),
        (["--overwrite", "--fin", peptide / "end.xyz"], "which format"),
        (["--resume", "--steps", 5], "at step 20 already"),
    ]:
        status, _, error = command("mdl", "run", peptide, *arguments)
        assert (status, cause in error) == (2, True), error
    with claimed(peptide / "out"):
        assert "another run" in command("mdl", "run", peptide, "--overwrite")[2]
    assert contents(peptide / "out") == before
    assert command("mdl", "run", peptide, "--overwrite", "--steps", 3)[0] == 0
    assert (peptide / "out/energies.csv").read_text().count("\n") == 2
    assert (peptide / "out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "old", "new", "named"),
    [
        ("mdl.toml", '"2 fs"', '"1 fs"', "timestep (from 0.002 to 0.001)"),
        ("mdl.toml", '[barostat]\npressure = "1 atm"', "", "barostat (from on to off)"),
        ("mdl.toml", '"8 Å"', '"9 Å"', "the terms"),
        ("tether.mdl", "/ 2", "/ 3", "the spec tether.mdl"),
        ("peptide.top", "14.0067", "14.0", "the file peptide.top"),
    ],
)
def test_resuming_with_changed_input_is_refused_with_what_changed(
    name, old, new, named, peptide, command
):
    command("mdl", "run", peptide, "--steps", 2)
    edit(peptide / name, old, new)
    status, _, error = command("mdl", "run", peptide, "--resume")
    assert (status, named in error) == (2, True), error


def test_a_failed_run_keeps_its_output(peptide, command):
    edit(
        peptide / "tether.mdl",
        "else 0",
        "else 0\nenergy 1 kJ/mol/nm * stretch * sqrt(0.021 - time / ps)",
    )
    status, _, error = command("mdl", "run", peptide)
    assert status == 1
    assert "step 11: the force of term `tether` on atoms 1 (ALA1:N), 37 (ALA6:C)" in error
    assert (peptide / "out/energies.csv").read_text().count("\n") == 4
    assert len(read_configuration(peptide / "out/failed.cnf").configuration.positions) == 2901
    assert (peptide / "out/trajectory.xtc").stat().st_size > 20000


def test_more_threads_than_cores_give_the_same_physics(peptide, command):
    for threads in 1, 7:
        arguments = "--threads", threads, "--precision", "double", "--out", peptide / str(threads)
        assert command("mdl", "run", peptide, *arguments)[0] == 0
    one, many = (read_configuration(peptide / name / "final.cnf").configuration for name in "17")
    np.testing.assert_allclose(one.positions, many.positions, atol=2e-9)


@pytest.mark.parametrize(
    ("stage", "sign"),
    [("math", "dE/dr / r ="), ("ir", "= rsqrt"), ("llvm", " x float>"), ("asm", "pair_forces")],
)
def test_each_stage_can_be_printed(stage, sign, command, monkeypatch):
    monkeypatch.chdir(ROOT)
    status, output, _ = command("mdlc", "compile", "--emit", stage)
    assert (status, sign in output, "morse" in output) == (0, True, True)
    assert command("mdlc", "compile", "--emit", stage, "stdlib/thermostats.mdl")[0] == 0
