"""Each bad spec in errors/ has its whole message stored beside it."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).with_name("errors")


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.mdl")))
def test_a_mistake_gets_its_stored_message_with_no_system_loaded(name, command, monkeypatch):
    monkeypatch.chdir(FOLDER)
    expected = (FOLDER / name).with_suffix(".stderr").read_text()
    assert command("mdlc", "compile", name) == (2, "", expected)
    assert f"--> {name}:" in expected
    assert "help: " in expected
