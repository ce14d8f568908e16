"""Places where derived forces go wrong in other engines."""

import math

import numpy as np
import pytest

from support.specs import evaluate
from support.targets import DOUBLE, EVERY_TARGET, MIXED

on_each_target = pytest.mark.parametrize("target", EVERY_TARGET)


@on_each_target
@pytest.mark.parametrize(
    "energy",
    [
        "if away > 0.5 nm then stiffness * (away - 0.5 nm)^2 else 0",
        "if away < 0.5 nm then stiffness * (away - 0.5 nm)^2 else 0",
        "stiffness * away^2",
    ],
    ids=["wall", "inverted wall", "position restraint"],
)
def test_an_atom_at_the_very_centre_feels_no_force(energy, target):
    text = f"""term centred(i) {{
        param stiffness = 1000 kJ/mol/nm^2
        let away = norm(position(i) - [1, 2, 3] * nm)
        energy {energy}
    }}"""
    assert evaluate(text, [[1, 2, 3]], target).forces.tolist() == [[0, 0, 0]]


@on_each_target
@pytest.mark.parametrize("kind", ["term", "pair"])
def test_the_branch_not_taken_does_not_poison_the_result(kind, target):
    distance = "let r = distance(i, j)" if kind == "term" else ""
    text = f"{kind} core(i, j) {{ {distance}; energy 1 kJ/mol * nm^12 * (if r > 0 then r^-12 else 0) }}"
    result = evaluate(text, [[1, 1, 1], [1, 1, 1]], target)
    assert result.energies.potential == 0
    assert not result.forces.any()
    assert not result.virial.any()


@on_each_target
def test_masked_lanes_may_hold_anything(target):
    """The pair of an atom with itself, and padding, lie in the same vector as the real pair."""
    text = "pair core(i, j) { energy 1 kJ/mol * (log(r / nm) + (1 nm / r)^30) }"
    result = evaluate(text, [[0, 0, 0], [1, 0, 0]], target)
    assert result.energies.potential == pytest.approx(1, rel=1e-5)
    np.testing.assert_allclose(result.forces, [[-29, 0, 0], [29, 0, 0]], rtol=1e-5)


def bend(theta0, degrees):
    text = f"term bend(i, j, k) {{ energy 250 kJ/mol/rad^2 * (angle(i, j, k) - {theta0} deg)^2 }}"
    off_straight = math.radians(180 - degrees)
    end = [0.1 * math.cos(off_straight), 0.1 * math.sin(off_straight), 0]
    return evaluate(
        text, [[-0.1, 0, 0], [0, 0, 0], end], DOUBLE if MIXED.device else MIXED
    )  # a device rounds mixed forces


@pytest.mark.parametrize("theta0", [120, 180])
def test_a_straight_angle_is_finite_and_a_nearly_straight_one_accurate(theta0):
    straight = bend(theta0, 180)
    assert straight.energies.potential == pytest.approx(250 * math.radians(180 - theta0) ** 2)
    assert not straight.forces.any()
    nearly, deviation = bend(theta0, 179.999), math.radians(179.999 - theta0)
    assert nearly.energies.potential == pytest.approx(250 * deviation**2, rel=1e-9)
    assert nearly.forces[0, 1] == pytest.approx(500 * deviation / 0.1, rel=1e-9)


def test_a_dihedral_of_atoms_in_a_line_is_finite():
    text = "term twist(i, j, k, l) { energy 5 kJ/mol * cos(3 * dihedral(i, j, k, l) - 20 deg) }"
    assert not evaluate(text, [[0, 0, 0], [1, 0, 0], [2, 0, 0], [2, 1, 0]]).forces.any()


@on_each_target
@pytest.mark.parametrize("gap", [1e-4, 0])
def test_atoms_with_zero_parameters_may_overlap(gap, target):
    """The term is not skipped for them: another pair of the same atoms' types has parameters."""
    text = """pair lj(i, j) {
        param root12[atom]: 1; param root6[atom]: 1
        energy 1 kJ/mol * (root12[i] * root12[j] * (1 nm / r)^12 - root6[i] * root6[j] * (1 nm / r)^6)
    }"""
    parameters = {"root12": np.array([1e-3, 0]), "root6": np.array([5e-2, 0])}
    for positions in [[0, 0, 0], [0, 0, gap]], [[0, 0, gap], [0, 0, 0]]:
        result = evaluate(text, positions, target, parameters)
        assert result.energies.potential == 0
        assert not result.forces.any()


def test_a_dihedral_difference_wraps():
    text = "term twist(i, j, k, l) { energy 1 kJ/mol/deg * wrap(dihedral(i, j, k, l) + 179 deg) }"
    phi = math.radians(179)
    positions = [[1, 0, 0], [0, 0, 0], [0, 0, 1], [math.cos(phi), math.sin(phi), 1]]
    assert evaluate(text, positions).energies.potential == pytest.approx(-2)


FOUR_PIECES = """term restraint(i, j) {
    param k: kJ/mol/nm^2 = 1000 kJ/mol/nm^2
    param r0: nm = 0.2 nm
    param r1: nm = 0.4 nm
    param r2: nm = 0.5 nm
    let r = distance(i, j)
    energy if r < r0 then k / 2 * (r - r0)^2
        else if r0 <= r < r1 then 0
        else if r1 <= r < r2 then k / 2 * (r - r1)^2
        else k / 2 * (r2 - r1) * (2 * r - r2 - r1)
}"""


@pytest.mark.parametrize(
    ("r", "energy", "force"), [(0.1, 5, 100), (0.3, 0, 0), (0.45, 1.25, -50), (0.9, 45, -100)]
)
def test_a_four_piece_restraint_reads_as_a_manual_prints_it(r, energy, force):
    result = evaluate(FOUR_PIECES, [[0, 0, 0], [r, 0, 0]])
    assert (result.energies.potential, result.forces[1, 0]) == pytest.approx((energy, force))


@pytest.mark.parametrize("kind", ["term", "pair"])
def test_dv_dlambda_of_a_soft_core(kind):
    text = f"""{kind} soft(i, j) {{
        energy 3 kJ/mol * nm * (1 - lambda) / sqrt(distance(i, j)^2 + 0.5 nm^2 * lambda^2)
    }}"""
    result, root = evaluate(text, [[0, 0, 0], [0.3, 0, 0]], lambda_=0.4), math.sqrt(0.09 + 0.08)
    assert result.energies.dvdl == pytest.approx(-3 / root - 3 * 0.6 * 0.5 * 0.4 / root**3)


def test_held_gives_a_value_but_no_force():
    text = "term half(i, j) { let r = distance(i, j); energy 1 kJ/mol/nm^2 * r * held(r) }"
    result = evaluate(text, [[0, 0, 0], [3, 0, 0]])
    assert (result.energies.potential, result.forces[1, 0]) == pytest.approx((9, -3))


def test_constants_are_not_moved_out_of_an_exponential():
    text = "pair steep(i, j) { energy 1 kJ/mol * exp(900 - 1000 * r / nm) }"
    result = evaluate(text, [[0, 0, 0], [0.9, 0, 0]], DOUBLE)
    assert (result.energies.potential, result.forces[1, 0]) == pytest.approx((1, 1000))
