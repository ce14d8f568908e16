"""The tutorial, as it is written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support.paths import ROOT


def follow(programs, folder):
    script = ["set -e"]
    for kind, block in re.findall(
        r"(?ms)^```(\w*)\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text()
    ):
        script.append(block if kind == "sh" else f"cat > terms.mdl <<'END'\n{block}END")
    paths = {"PATH": f"{programs}:{os.environ['PATH']}", "PYTHONPATH": ""}
    done = subprocess.run(
        ["bash", "-c", "\n".join(script)],
        cwd=folder,
        env=os.environ | paths,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    places, energies, _ = np.loadtxt(folder / "argon/damped.csv", delimiter=",", skiprows=1).T
    assert (places[energies.argmin()], energies.min()) == pytest.approx((0.38, -1.2), rel=0.06)
    peak = re.search(r"highest peak: (\S+) at (\S+)", done.stdout).groups()
    assert [*map(float, peak)] == pytest.approx([2.9, 0.37], rel=0.07)
    assert (folder / "argon/out/report.html").read_text().count("<img") == 4


def test_in_this_environment(tmp_path):
    follow(Path(sys.executable).parent, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_after_an_install_of_the_last_commit(source, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip, url = [tmp_path / "venv/bin/pip", "-q"], f"git+file://localhost{ROOT}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, url], check=True)
        url = next(tmp_path.glob("*.whl")).as_uri()
    subprocess.run([*pip, "install", f"mdl[analysis] @ {url}"], check=True)
    follow(tmp_path / "venv/bin", tmp_path)
