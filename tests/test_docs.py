"""The specs in the manual compile and pass their checks."""

import re

import pytest

from support.paths import ROOT

BLOCKS = {
    f"{page}:{at}": block
    for page in ("README.md", "docs/language.md")
    for at, (kind, block) in enumerate(
        re.findall(r"(?ms)^```(\w*)\n(.*?)^```", (ROOT / page).read_text())
    )
    if not kind
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", BLOCKS)
def test_a_spec_in_the_manual(name, tmp_path, command):
    (tmp_path / "manual.mdl").write_text(BLOCKS[name])
    status, output, error = command("mdlc", "check", tmp_path / "manual.mdl")
    assert status == 0, output + error
