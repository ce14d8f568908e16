"""A new project, plots of terms, the library's reference, and the language server."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pytest

from support.paths import ROOT


def test_a_new_project_works_at_once(tmp_path, command, monkeypatch):
    command("mdl", "init", folder := tmp_path / "new")
    monkeypatch.chdir(folder)
    for arguments in ("mdlc", "compile"), ("mdlc", "check"), ("mdl", "run", "--steps", 100):
        assert command(*arguments)[0] == 0
    (test,) = (
        each
        for name, each in runpy.run_path(folder / "test_terms.py").items()
        if name[:5] == "test_"
    )
    test()
    (folder / "terms.mdl").write_text("mine")
    assert (command("mdl", "init", folder)[0], (folder / "terms.mdl").read_text()) == (2, "mine")


@pytest.mark.parametrize("program", ["mdl", "mdlc"])
def test_the_help_fits_a_screen(program, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert 5 < len(command(program, "--help")[1].splitlines()) <= 24


@pytest.mark.parametrize(
    ("spec", "options", "exact"),
    [
        (
            "pair it(i, j) { energy charge[i] * charge[j] / r * 2 kJ/mol * nm / e^2 }",
            ["--range", 0.5, 1],
            lambda r: -2 / r,
        ),
        (
            "term it(i, j, k) { energy 3 kJ/mol * cos_angle(i, j, k) }",
            [],
            lambda x: 3 * np.cos(np.radians(x)),
        ),
        (
            "term it(i, j, k, l) { param h: kJ/mol\nenergy h * sin(dihedral(i, j, k, l)) }",
            ["--param", "h=1 kcal/mol"],
            lambda x: 4.184 * np.sin(np.radians(x)),
        ),
        ("term it { along q: nm\nenergy 1 kJ/mol * (q / nm)^2 }", ["--along", "x"], np.square),
    ],
    ids=["pair", "angle", "dihedral", "bias"],
)
def test_a_plot_has_the_energy_and_the_force(spec, options, exact, tmp_path, command):
    (tmp_path / "it.mdl").write_text(spec)
    status, _, error = command(
        "mdlc", "plot", tmp_path / "it.mdl", "--out", tmp_path / "it.png", *options
    )
    assert status == 0, error
    places, energies, forces = np.loadtxt(tmp_path / "it.csv", delimiter=",", skiprows=1).T
    assert energies == pytest.approx(exact(places), abs=1e-5)
    assert forces == pytest.approx((exact(places - 1e-5) - exact(places + 1e-5)) / 2e-5, abs=1e-5)
    assert (tmp_path / "it.png").read_bytes()[1:4] == b"PNG"


def test_the_reference_is_that_of_the_specs(command):
    assert command("mdlc", "list", "--markdown")[1] == (ROOT / "docs/library.md").read_text()
    assert (
        "quartic_bond(i, j)\n    force_constant: kJ/mol/nm^4"
        in command("mdlc", "list", "gromos.bonded")[1]
    )
    assert "energy c12 / r^12" in command("mdlc", "list", "gromos.nonbonded.lennard_jones")[1]


def test_an_editor_gets_mistakes_and_units(tmp_path):
    text = "# \N{ROCKET}\r\nterm t(i, j) {\r\n  let x = distance(i, j) / 1 ps\r\n  energy x\r\n}"
    document = {"uri": (tmp_path / "unsaved.mdl").as_uri()}
    mended = [{"text": text.replace("energy x", "energy 1 u * x^2")}]
    messages = [
        ("initialize", {"capabilities": {}}, 1),
        (
            "textDocument/didOpen",
            {"textDocument": document | {"languageId": "mdl", "version": 1, "text": text}},
            None,
        ),
        (
            "textDocument/hover",
            {"textDocument": document, "position": {"line": 2, "character": 6}},
            2,
        ),
        (
            "textDocument/didChange",
            {"textDocument": document | {"version": 2}, "contentChanges": mended},
            None,
        ),
        (
            "textDocument/hover",
            {"textDocument": document, "position": {"line": 3, "character": 13}},
            3,
        ),
        ("shutdown", None, 4),
        ("exit", None, None),
    ]
    bodies = (
        json.dumps({"jsonrpc": "2.0", "method": m, "params": p} | ({"id": n} if n else {}))
        for m, p, n in messages
    )
    server = [sys.executable, "-c", "from mdl.cli.mdlc import main; main(['lsp'])"]
    sent = "".join(f"Content-Length: {len(body)}\r\n\r\n{body}" for body in bodies)
    heard = subprocess.run(server, input=sent.encode(), capture_output=True, timeout=120).stdout
    _, wrong, speed, right, energy, _ = (
        json.loads(each.partition(b"\r\n\r\n")[2]) for each in heard.split(b"Content-Length")[1:]
    )
    (mistake,) = wrong["params"]["diagnostics"]
    assert (mistake["range"]["start"], "nm/ps" in mistake["message"]) == (
        {"line": 3, "character": 9},
        True,
    )
    assert right["params"]["diagnostics"] == []
    assert [each["result"]["contents"]["value"] for each in (speed, energy)] == ["nm/ps", "kJ/mol"]
