"""`mdlc check` passes what is right, and fails what has been made wrong on purpose."""

from dataclasses import replace

import pytest
import sympy

from mdl.compiler import cache, lowering
from mdl.compiler.calculus import reverse
from mdl.compiler.library import STDLIB
from mdl.compiler.templates.common import VirialSum
from mdl.dsl import graph
from mdl.runtime.checking.check import check_term
from mdl.testing import check_spec
from support.paths import ROOT
from support.specs import spec
from support.targets import DOUBLE, MIXED

SHIPPED = sorted(
    path for folder in (STDLIB, ROOT / "specs", ROOT / "examples") for path in folder.rglob("*.mdl")
)
NARROW = """pair notch(i, j) {
    let offset = (r - 0.7123 nm) / nm
    energy 2 kJ/mol * lambda * (if abs(offset) < 1e-4 then tanh(3000 * offset) else offset^2)
}"""


@pytest.mark.thorough
@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_every_shipped_spec_passes_in_every_branch(path, command):
    status, output, _ = command("mdlc", "check", path)
    assert status == 0, output
    assert "warning" not in output


def test_all_functions_of_the_language_have_the_right_derivatives(tmp_path):
    (tmp_path / "zoo.mdl").write_text("""
        term zoo(i, j, k, l) {
            param n = 2.7
            param axis: vector = [1, 2, 3]
            param weight[atom] = 2
            let a = distance(i, l) / nm
            let b = cos_angle(i, j, k)
            energy 1 kJ/mol * (log(a) * erf(b) + erfc(a) * tanh(b) + a^n + a^b + a^-1.5 + sinh(b))
            energy 1 kJ/mol/rad * (acos(b / 2) + atan2(a, b) * lambda^2 + asin(b / 3) * weight[k])
            energy 1 kJ/mol * (max(a, b) + abs(sin(dihedral(i, j, k, l))) + mod(a, 0.3) * time / ps)
            energy 1 kJ/mol/nm^2 * dot(axis, cross(position(j), displacement(l, k))) * mass[j] / u
        }
        pair radial(i, j) {
            param sigma[atom] = 0.3 nm
            let s = (sigma[i] + sigma[j]) / 2 / r
            energy 1 kJ/mol * (s^9.5 - s^5 + sqrt(1 + s) * cos(s) + (r / nm)^3 * erfc(3 * r / nm))
        }
    """)
    check_spec(tmp_path / "zoo.mdl")


def test_a_narrow_branch_is_found():
    verdict = check_term(spec(NARROW), [DOUBLE])
    assert verdict.passed, str(verdict)
    assert (len(verdict.reached), verdict.missed) == (4, [])


def test_a_branch_that_cannot_be_reached_is_named(tmp_path):
    (tmp_path / "never.mdl").write_text(
        "pair it(i, j) {\nenergy if r < -1 nm then 1 kJ/mol else 0\n}"
    )
    with pytest.warns(
        UserWarning, match=r"never.mdl:2:11: could not reach the `then` of `r < -1 nm`"
    ):
        check_spec(tmp_path / "never.mdl")


def test_a_term_that_has_no_value_anywhere_fails():
    assert not check_term(spec("pair it(i, j) { energy 1 kJ/mol * log(-r / nm) }"), [DOUBLE]).passed


class TestPlantedFaults:
    @pytest.fixture(autouse=True)
    def _cache_of_its_own(self, tmp_path, monkeypatch):
        """Neither may a sound kernel hide the fault, nor a faulty one reach other tests."""
        monkeypatch.setenv("MDL_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(cache, "_toolchain", lambda: (str(tmp_path),))

    def faults(self, text=NARROW, target=DOUBLE):
        return set(check_term(spec(text), [target]).mismatches)

    def test_a_derivative_wrong_in_one_narrow_branch(self, monkeypatch, tmp_path, command):
        monkeypatch.setattr(sympy.tanh, "fdiff", lambda self, _=1: 1 - self**3)
        sympy.core.cache.clear_cache()
        assert self.faults() == {"forces", "virial"}
        (tmp_path / "notch.mdl").write_text(NARROW)
        status, output, _ = command("mdlc", "check", tmp_path / "notch.mdl")
        assert (status, output[:10]) == (1, "FAIL notch")
        with pytest.raises(AssertionError, match="finite differences give"):
            check_spec(tmp_path / "notch.mdl")
        sympy.core.cache.clear_cache()

    @pytest.mark.parametrize(("target", "error"), [(DOUBLE, 1e-7), (MIXED, 1e-3)])
    def test_a_function_that_is_slightly_off(self, monkeypatch, target, error):
        exp = lowering._OPERATIONS["exp"]
        monkeypatch.setitem(lowering._OPERATIONS, "exp", lambda x: exp(x) * (1 + error))
        assert "energy" in self.faults("pair it(i, j) { energy 9 kJ/mol * exp(-r / nm) }", target)

    def test_a_lost_dv_dlambda(self, monkeypatch):
        sound = reverse.differentiate
        monkeypatch.setattr(reverse, "differentiate", lambda e: replace(sound(e), dvdl=graph.ZERO))
        assert self.faults() == {"dV/dlambda"}

    def test_a_transposed_virial(self, monkeypatch):
        sound = VirialSum.add
        monkeypatch.setattr(VirialSum, "add", lambda self, r, f: sound(self, f, r))
        assert self.faults("term it(i, j) { energy 1 kJ/mol/nm * displacement(i, j).z }") == {
            "virial"
        }


def test_a_branch_that_is_a_bare_parameter_has_no_slope(tmp_path):
    (tmp_path / "wall.mdl").write_text("""
        term wall(i, j) {
            param floor: kJ/mol
            energy if distance(i, j) < 0.2 nm then 1 kJ/mol * nm / distance(i, j) else floor
        }""")
    check_spec(tmp_path / "wall.mdl")
