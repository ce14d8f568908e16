import os
import subprocess
import sys

import pytest

from mdl.compiler import cache

RUN_AND_LIST_MODULES = """
import sys
from mdl.cli.mdl import main
assert main(["run", "--overwrite", "--steps", "2"]) == 0
print("loaded:", *sorted({"sympy", "lark"} & set(sys.modules)))
"""


@pytest.mark.thorough
def test_a_run_needs_no_compiler_and_a_warm_one_neither_sympy_nor_lark(peptide, tmp_path):
    environment = os.environ | {"MDL_CACHE": str(tmp_path / "cache"), "PATH": ""}

    def loaded():
        arguments = [sys.executable, "-c", RUN_AND_LIST_MODULES]
        output = subprocess.check_output(arguments, cwd=peptide, env=environment, text=True)
        return output.splitlines()[-1]

    assert loaded() == "loaded: lark sympy"
    assert loaded() == "loaded:"


def test_a_damaged_entry_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("MDL_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_in_memory", {})
    assert cache.remember("things", 1, lambda: "first") == "first"
    cache._in_memory.clear()
    assert cache.remember("things", 1, lambda: "second") == "first"
    (entry,) = (tmp_path / "things").iterdir()
    entry.write_bytes(entry.read_bytes().replace(b"first", b"frost"))
    cache._in_memory.clear()
    assert cache.remember("things", 1, lambda: "third") == "third"


def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MDL_CACHE", str(tmp_path / "file" / "cache"))
    assert cache.remember("things", 1, lambda: "made") == "made"
