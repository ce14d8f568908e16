"""Every kind of file, as people save it."""

import gzip
import re

import numpy as np
import pytest

from mdl import UserError
from mdl.runtime.formats.coordinates import read_coordinates
from support import samples

COMMENTS = {".top": "#", ".itp": ";", ".mdp": ";", ".ndx": ";", ".pdb": "REMARK", ".gro": None}
IN_COLUMNS = ("chains.gro", "butane.pdb")
WAYS = {
    "windows": lambda text, _: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text, _: text.replace("\n", "\r").encode(),
    "utf-16": lambda text, _: text.encode("utf-16"),
    "utf-16 without a mark": lambda text, _: text.encode("utf-16-be"),
    "gzip": lambda text, _: gzip.compress(text.encode()),
    "latin-1": lambda text, path: (comment(path) + text).encode("latin-1"),
    "tabs": lambda text, path: (text if path.name in IN_COLUMNS else tabbed(text)).encode(),
    "fortran": lambda text, path: (
        text if path.suffix in (".toml", ".mdl") else re.sub(r"(\d)e(?=[-+\d])", r"\1D", text)
    ).encode(),
    "letter case": lambda text, path: in_other_case(text, path).encode(),
}


def comment(path):
    sign = ";" if path.name == "chains.top" else COMMENTS.get(path.suffix, "#")
    return f"{sign} \xc5ngstr\xf6m " + "\n" * bool(sign) if sign else "\xc5 "


def tabbed(text):
    return re.sub(r'"[^"]*"| +', lambda found: found[0] if found[0][0] == '"' else "\t", text)


def in_other_case(text, path):
    """Of the words of a format. Names, and the language, have one spelling."""
    if path.suffix in (".toml", ".mdl", ".pdb"):
        return text
    pattern = r"(?m)^[\w-]+ =" if path.suffix == ".mdp" else r"(?m)^(?!ALA$)[A-Z]{3,}$|^\[ \w+ \]"
    return re.sub(pattern, lambda found: found[0].swapcase(), text)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    root = samples.write(tmp_path_factory.mktemp("clean"))
    return {each.name: samples.digest(samples.read(each)) for each in root.iterdir()}


@pytest.mark.parametrize("way", WAYS)
def test_each_file_gives_the_clean_result(way, clean, tmp_path):
    samples.write(tmp_path)
    for path in map(tmp_path.joinpath, samples.FILES):
        path.write_bytes(WAYS[way](path.read_text(), path))
        assert samples.digest(samples.read(path.parent)) == clean[path.parent.name], path.name


@pytest.mark.parametrize(
    "name", [each for each in samples.FILES if each[:6] in ("gromos", "blocks") or ".gro" in each]
)
def test_a_file_that_is_cut_short_is_refused_by_name(name, tmp_path):
    path = samples.write(tmp_path) / name
    text = path.read_text()
    for length in len(text) // 2, text.rstrip().rindex("\n") - 2:
        path.write_text(text[:length])
        with pytest.raises(UserError, match=rf"{path.name}:(\d| there is no \w+ block)"):
            samples.read(path.parent)


@pytest.mark.parametrize(("count", "digits"), [(3, 1), (3, 7), (100_003, 3)])
def test_a_gro_file_of_any_precision_and_length(count, digits, tmp_path):
    positions = np.random.default_rng(0).uniform(-99, 999, (count, 3)).round(digits)
    numbers = f"%{digits + 5}.{digits}f" * 3
    rows = (
        f"{at % 100000:5d}SOL     OW{at % 100000:5d}" + numbers % tuple(each)
        for at, each in enumerate(positions, 1)
    )
    (tmp_path / "it.gro").write_text("\n".join(["", str(count), *rows, "9 9 9"]))
    assert np.array_equal(read_coordinates(tmp_path / "it.gro").configuration.positions, positions)
