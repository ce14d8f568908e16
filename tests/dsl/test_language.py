import math

import pytest

from mdl.dsl.diagnostics import SpecError
from mdl.dsl.units import ENERGY, LENGTH, PRESSURE, UNITS
from support.specs import module, spec


def value(text, before=""):
    nodes = module(f"{before}\nlet it = {text}").scope.values["it"].nodes
    return nodes[0].constant if len(nodes) == 1 else [node.constant for node in nodes]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 kcal/mol/Å^2", 418.4),
        ("1 kcal/mol/angstrom^2", 418.4),
        ("180 deg", math.pi),
        ("2 fs", 0.002),
        ("1 eV", 96.485332),
        ("1 atm", 0.06101934),
        ("20 / nm", 20),
        ("2 Å^2", 0.02),
        ("3 Å^-1", 30),
        ("10 kJ/mol / 2 kcal/mol", 10 / 8.368),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("if 1 < 2 <= 2 and not 1 == 2 then 1 else 0", 1),
        ("if 1 < 3 < 2 or 1 != 1 then 1 else 0", 0),
        ("wrap(358 deg) / deg", -2),
        ("mod(-1, 3) + clamp(9, 0, 4) + sign(-3) + abs(-7) + min(1, 2) + max(1, 2)", 15),
        ("asin(0.5) / deg + atan(1) / deg + tan(45 deg)", 76),
        ("sinh(1) + cosh(1)", math.e),
        ("cross([1, 0, 0], [0, 1, 0])", [0, 0, 1]),
        ("dot([[1, 2, 3], [4, 5, 6], [7, 8, 10]], [1, 0, 1])", [4, 10, 17]),
        ("dot([1, 0, 1], [[1, 2, 3], [4, 5, 6], [7, 8, 10]])", [8, 10, 13]),
        ("inverse([[1, 2, 3], [0, 1, 4], [5, 6, 0]])", [-24, 18, 5, 20, -15, -4, -5, 4, 1]),
        ("outer([1, 2, 3], [4, 5, 6]).y.z", 12),
    ],
)
def test_constant_expressions(text, expected):
    assert value(text) == pytest.approx(expected)


def test_a_statement_runs_on_across_an_operator_or_bracket():
    assert value("1 +\n 2\n * (3\n)  # a comment\n - max(0,\n 1)") == 6
    assert value("if 1 > 2\n then 3\n else if 2 > 1 then 4\n else 5") == 4


def test_keywords_are_free_as_names_and_built_ins_can_be_shadowed():
    term = spec(
        "function angle(x) = x\n"
        "term odd(i) { param state = 2; param K = 3 kJ/mol; let pair = K * state; "
        "energy angle(pair) * 300 K / 1 K }"
    )
    assert list(term.parameters) == ["state", "K"]


def test_every_dimension_prints_as_a_unit_that_reads_back():
    for dimension in [unit.dimension for unit in UNITS.values()] + [
        ENERGY * LENGTH**6,
        PRESSURE**-1,
    ]:
        assert module(f"let it = {dimension}").scope.values["it"].dimension == dimension


def test_imports_are_found_beside_the_file_and_in_the_library(tmp_path):
    (tmp_path / "helpers.mdl").write_text("function double(x) = 2 * x\nlet width = 3 nm")
    text = (
        "import helpers\nfrom helpers import width\nimport gromos.nonbonded\n"
        "let it = helpers.double(width) * nonbonded.electric_constant"
    )
    it = module(text, folder=tmp_path).scope.values["it"]
    assert it.node.constant == pytest.approx(6 * 138.9354)


def test_an_import_cycle_is_refused(tmp_path):
    (tmp_path / "a.mdl").write_text("import b")
    (tmp_path / "b.mdl").write_text("import a")
    with pytest.raises(SpecError, match="imports itself"):
        module("import a", folder=tmp_path)


def test_endless_nesting_is_refused_at_its_place():
    with pytest.raises(SpecError, match="nested too deeply"):
        value("-" * 5000 + "1")
