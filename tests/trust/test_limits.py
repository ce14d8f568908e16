"""Input beyond the limits is refused before it costs much, and no kernel strays from its arrays."""

import gzip
import os
import resource
import subprocess
import sys

import pytest

from support import samples
from support.paths import MDL, ROOT, edit

pytestmark = pytest.mark.thorough

SPEC, TOML, TOP = "plain/tether.mdl", "plain/mdl.toml", "gromacs/chains.top"
DOUBLING = "function f0(x) = x\n" + "".join(
    f"function f{n + 1}(x) = f{n}(x) + f{n}(2 * x)\n" for n in range(60)
)


def chain(folder, name, line, count):
    for at in range(count):
        (folder / name.format(at)).write_text(line.format(at + 1))
    (folder / name.format(count)).write_text("")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (SPEC, "- length", "- " + "(-" * 5000 + "length" + ")" * 5000, "nested too deeply"),
        (SPEC, "term ", f"{DOUBLING}let huge = f60(1)\nterm ", "more than 200000 parts"),
        (SPEC, "- length", "- length * sum(k for k from 1 to 1e9)", "20000 rounds"),
        (SPEC, "term ", "import deep0\nterm ", "nested more than 50 deep"),
        (SPEC, "- length", "- __import__(os).system(1)", "unknown name `__import__`"),
        (TOML, '"2 fs"', "\"__import__('os').getcwd()\"", "mdl.toml:7"),
        (TOML, '"0.2 nm"', '"0.001 nm"', "mdl.toml:13: a mesh of"),
        (TOML, '"0.8 nm"', '"80 nm"', "mdl.toml:11: the cut-off"),
        (TOML, '"tether.mdl"', '"zeros.gz"', "full of zero bytes"),
        (TOML, "[run]", "a = " + "[" * 5000, "not valid TOML"),
        (TOP, "CHAIN 24", "CHAIN 999999999999", "chains.top:4"),
        (TOP, "CHAIN 24", "CHAIN 19999999", "20,000,000 atoms"),
        (TOP, "CHAIN 24", "CHAIN 25", "chains.gro:2: there are 147 atoms here"),
        (TOP, "[ system ]", '#include "twice0.itp"\n[ system ]', "10000 files"),
        (TOP, "[ system ]", '#include "itself.itp"\n[ system ]', "50 deep"),
        ("gromacs/chains.gro", "2.4 2.3", "1e300 2.3", "chains.gro:150"),
        ("gromos/peptide.top", "SOLUTEATOM\n39", "SOLUTEATOM\n999999999999", "peptide.top:"),
    ],
    ids=lambda each: each[-24:],
)
def test_it_is_refused_within_a_gigabyte(name, old, new, cause, tmp_path):
    path = samples.write(tmp_path) / name
    chain(path.parent, "deep{}.mdl", "import deep{}", 60)
    chain(path.parent, "twice{}.itp", '#include "twice{0}.itp"\n#include "twice{0}.itp"', 40)
    (path.parent / "zeros.gz").write_bytes(gzip.compress(bytes(2**24)) * 1000)
    (path.parent / "itself.itp").write_text('#include "itself.itp"')
    edit(path, old, new)
    done = subprocess.run(
        [*MDL, "energy", path.parent],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30,) * 2),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr[-1000:]


def with_bounds_checked(*arguments):
    environment = os.environ | {"MDL_CHECK_BOUNDS": "1"}
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT / "tests",
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )


def test_no_explosion_takes_a_kernel_out_of_bounds_or_hangs_it():
    systems = "vacuum", "neighbours_and_a_grid", "mesh_and_side_pairs"
    done = with_bounds_checked("-m", "support.explosions", *systems)
    assert done.returncode == 0, done.stdout[-200:] + done.stderr
    assert "'went on'" in done.stdout and "'stopped'" in done.stdout


def test_the_check_of_bounds_finds_a_planted_fault():
    done = with_bounds_checked("-c", "from support.explosions import stray; stray()")
    assert (done.returncode, "out of the bounds of `source`" in done.stderr) == (-6, True)
