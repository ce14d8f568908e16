import os
import shutil

import pytest

from mdl.cli import mdl, mdlc
from support.paths import PEPTIDE, WATER
from support.targets import DEVICE_NAME


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory, worker_id):
    """Empty at the start, so that the compiler is tested, and shared by the workers."""
    base = tmp_path_factory.getbasetemp()
    os.environ["MDL_CACHE"] = str((base if worker_id == "master" else base.parent) / "cache")


def _copy_of(example, parent):
    return shutil.copytree(example, parent / example.name, ignore=shutil.ignore_patterns("out"))


@pytest.fixture
def peptide(tmp_path):
    """A copy of the example, cut down to a few steps."""
    folder = _copy_of(PEPTIDE, tmp_path)
    toml = folder / "mdl.toml"
    text = toml.read_text().replace("steps = 10000", "steps = 20")
    toml.write_text(text.replace("_every = 50", "_every = 4").replace("_every = 250", "_every = 5"))
    return folder


@pytest.fixture
def water(tmp_path):
    """Likewise."""
    folder = _copy_of(WATER, tmp_path)
    mdp = folder / "npt.mdp"
    text = mdp.read_text().replace("= 10000", "= 24")
    mdp.write_text(text.replace("= 500", "= 8").replace("= 50", "= 4"))
    return folder


@pytest.fixture
def command(capsys):
    """Runs `mdl ...` or `mdlc ...` in this process, and gives its status, output and errors."""

    def run(program, *arguments):
        has_device = {"compile", "check", "run", "energy", "rerun", "titrate", "calibrate"}
        if has_device & set(arguments[:2]) and not {"--device", "--emit", "--simd"} & set(
            arguments
        ):
            arguments = (*arguments, "--device", DEVICE_NAME)
        try:
            status = {"mdl": mdl, "mdlc": mdlc}[program].main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def succeeding(command):
    """Likewise for `mdl`, which must succeed. Gives its output and its errors."""

    def run(*arguments):
        status, output, error = command("mdl", *arguments)
        assert status == 0, error
        return output, error

    return run
