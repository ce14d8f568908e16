import math

import numpy as np
import pytest

from mdl.compiler.embedded import F32, F64, I32, Array, elementary, sweep
from mdl.compiler.embedded.random import philox
from mdl.compiler.kernels import recipe
from support.specs import run_kernel

RANGES = {
    "exp": (-80, 80),
    "log": (1e-3, 50),
    "sin": (-60, 60),
    "cos": (-60, 60),
    "acos": (-1, 1),
    "tanh": (-6, 6),
    "erf": (-5, 5),
    "erfc": (-3, 4),
}


def elementwise(name, real, arity):
    arguments, results = Array("arguments", real, arity, None), Array("results", real, None)
    for lanes in sweep(0, results.extent(0), 8):
        results[lanes] = getattr(elementary, name)(*(arguments[at, lanes] for at in range(arity)))


def compute(name, real, *arguments):
    arguments = np.array(arguments, real.numpy_name)
    results = np.zeros_like(arguments[0])
    run_kernel(
        recipe(elementwise, name, real, len(arguments)), arguments=arguments, results=results
    )
    return arguments.astype(float), results


@pytest.mark.parametrize("real", [F32, F64], ids=str)
@pytest.mark.parametrize("name", RANGES)
def test_a_function_is_within_a_few_roundings_of_the_c_library(name, real):
    (x,), found = compute(name, real, np.random.default_rng(1).uniform(*RANGES[name], 2003))
    roundings = 12 if name == "erfc" else 4  # erfc inherits the rounding of x^2
    wanted = [getattr(math, name)(each) for each in x]
    np.testing.assert_allclose(found, wanted, rtol=roundings * np.finfo(found.dtype).eps)


@pytest.mark.parametrize("real", [F32, F64], ids=str)
def test_functions_of_two_arguments(real):
    random, eps = np.random.default_rng(2), np.finfo(real.numpy_name).eps
    (y, x), found = compute("atan2", real, *random.normal(size=(2, 1001)))
    np.testing.assert_allclose(found, np.arctan2(y, x), rtol=4 * eps)
    (x, n), found = compute(
        "power", real, random.uniform(0.1, 3, 1001), random.uniform(-9, 9, 1001)
    )
    np.testing.assert_allclose(found, x**n, rtol=40 * eps)


@pytest.mark.parametrize("real", [F32, F64], ids=str)
def test_edges_give_what_ieee_arithmetic_gives(real):
    nan, inf = math.nan, math.inf
    for name, arguments, wanted in [
        ("exp", [[-1e4, 1e4, -inf, inf, nan, 0]], [0, inf, 0, inf, nan, 1]),
        ("log", [[0, -1, inf, nan, 1, 2.0**-140]], [-inf, nan, inf, nan, 0, -140 * math.log(2)]),
        ("power", [[0, 0, -2, -2, -2], [2.5, 0, 3, 2, 0.5]], [0, 1, -8, 4, nan]),
        ("atan2", [[0, 0, nan, 1], [0, -1, 1, nan]], [0, math.pi, nan, nan]),
        ("acos", [[1, -1, 1.001]], [0, math.pi, nan]),
        ("erfc", [[40, -40, inf]], [0, 2, 0]),
        ("tanh", [[1e3, -1e3]], [1, -1]),
    ]:
        np.testing.assert_allclose(
            compute(name, real, *arguments)[1], wanted, rtol=1e-6, err_msg=name
        )


def philox_in_place():
    words = Array("words", I32, 6)
    for at, word in enumerate(philox([words[at] for at in range(4)], [words[4], words[5]])):
        words[at] = word


@pytest.mark.parametrize(
    ("counter_and_key", "published"),
    [
        ("0 0 0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        (
            "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_gives_the_known_answers_of_its_authors(counter_and_key, published):
    words = np.array([int(word, 16) for word in counter_and_key.split()], np.uint32)
    run_kernel(recipe(philox_in_place), words=words.view(np.int32))
    assert " ".join(f"{word:08x}" for word in words[:4]) == published
