"""Random terms, boxes and damaged files. The examples are the same in every run."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as some

from mdl import UserError
from mdl.runtime.checking.check import check_term
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.forces.field import ForceField
from mdl.runtime.model.connectivity import narrowest
from mdl.runtime.model.settings import PairSearch, Settings
from support import samples
from support.pairs import LIBRARY, brute_force, listed, random_system
from support.specs import spec
from support.targets import BOTH

pytestmark = pytest.mark.thorough


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


# Each form takes plain numbers, and has a value for all of them.
FORMS = (
    "({} + {})", "({} - 2 * {})", "({} * {})", "({} / (1 + {}^2))", "(if {} < 0.4 then {} else 0.3)",
    "max({}, {})", "atan2({}, 2 + {}^2) / rad", "sqrt(1 + {}^2)", "exp(-{}^2)", "log(2 + sin({} * rad))",
    "erfc({})", "tanh({})", "abs({})", "(1.5 + cos({} * rad))^2.5",
)  # fmt: skip
LEAVES = {
    "pair it(i, j)": ["(r / nm)", "(0.3 nm / r)", "(charge[i] * charge[j] / e^2)", "lambda", "p"],
    "term it(i, j, k, l)": [
        "(distance(i, l) / nm)", "cos_angle(i, j, k)", "(angle(j, k, l) / rad)", "sin(dihedral(i, j, k, l))",
        "(cross(displacement(i, j), displacement(k, l)).z / nm^2)", "(position(k).x / nm)", "lambda", "p",
    ],
}  # fmt: skip


@some.composite
def expressions(draw, leaves, depth):
    if not depth:
        return draw(some.sampled_from(leaves))
    form = draw(some.sampled_from(FORMS))
    parts = (
        draw(expressions(leaves, draw(some.integers(depth // 2, depth - 1))))
        for _ in range(form.count("{}"))
    )
    return f"({form.format(*parts)})"


@pytest.mark.parametrize("target", BOTH.values(), ids=BOTH)
@pytest.mark.parametrize("head", LEAVES)
@seeded(5)
@given(data=some.data())
def test_a_random_term_has_the_derivatives_of_finite_differences(head, target, data):
    moving = LEAVES[head][0]
    parts = " + ".join(data.draw(expressions(LEAVES[head], 3)) for _ in range(3))
    verdict = check_term(
        spec(f"{head} {{ param p = 0.7\nenergy 3 kJ/mol * ({moving} + {parts}) }}"), [target]
    )
    assert verdict.passed, str(verdict)


@pytest.mark.parametrize("target", BOTH.values(), ids=BOTH)
@seeded(25)
@given(
    edges=some.tuples(*[some.floats(1.5, 8)] * 3),
    tilts=some.tuples(*[some.floats(-0.5, 0.5)] * 3),
    reach=some.floats(0.05, 0.97),
    shift=some.floats(-500, 500),
)
def test_the_pairs_in_a_random_box_are_those_of_a_double_loop(target, edges, tilts, reach, shift):
    box = np.diag(edges) + np.array([[0, 0, 0], [tilts[0], 0, 0], [*tilts[1:], 0]]) * edges
    system, configuration = random_system(box, seed=7, groups=40)
    configuration.positions[...] += shift
    search = PairSearch(cutoff := reach * narrowest(box) / 2)
    field = ForceField(
        Workspace(target, 2), system, configuration, Settings(search=search), LIBRARY
    )
    field.evaluate()
    assert listed(field, "") == brute_force(system, configuration, -1, cutoff)


ODD_WORDS = [
    "0",
    "-1",
    "999999999999",
    "1e300",
    "nan",
    "END",
    "[",
    "]",
    "#",
    ";",
    "\\",
    "=",
    '"',
    "x",
    "é",
    "(",
    "{",
    "if",
    "then",
    "^",
    ".",
    "\n",
]


@some.composite
def damaged(draw, text):
    for _ in range(draw(some.integers(1, 3))):
        separator = draw(some.sampled_from(" \n"))
        parts = text.split(separator)
        at, other = (draw(some.integers(0, len(parts) - 1)) for _ in range(2))
        parts[at : at + 1] = draw(
            some.sampled_from(
                [[], [parts[other]], [parts[at]] * 2, *([each] for each in ODD_WORDS)]
            )
        )
        text = separator.join(parts)
    return text


@pytest.mark.parametrize("name", samples.FILES)
def test_a_damaged_file_is_read_or_refused(name, tmp_path):
    path = samples.write(tmp_path) / name

    @seeded(20)
    @given(damaged(path.read_text()))
    def is_read_or_refused(text):
        path.write_text(text)
        try:
            assert samples.read(path.parent)
        except UserError as error:
            assert str(error).startswith("error: ")

    is_read_or_refused()
