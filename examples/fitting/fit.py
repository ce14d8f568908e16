"""Fits a Buckingham potential to the forces of Lennard-Jones argon."""

from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from mdl import System, Term

CELL, EDGE = np.indices((6, 6, 6)).reshape(3, -1).T, 2.17
NAMES, GUESS = ("a", "b", "c6"), np.array([3e5, 33, 5e-3])


def argon() -> System:
    return System.from_arrays(CELL * EDGE / 6, masses=39.948, box=[EDGE] * 3)


reference = argon()
reference.add("gromos.nonbonded.lennard_jones", params={"c6": 6.209e-3, "c12": 9.677e-6})
reference.configure(
    run={"timestep": "5 fs"}, start={"temperature": 120}, thermostat={"temperature": 120}
)
frames = []
for _ in range(8):
    reference.step(500)
    frames.append((reference.positions, reference.evaluate().forces))

model = argon()
model.add(Term.from_file(Path(__file__).parents[2] / "specs/buckingham.mdl"))


def each_frame(logarithms: np.ndarray):
    model.set_parameters("buckingham", **dict(zip(NAMES, np.exp(logarithms), strict=True)))
    for model.positions, forces in frames:
        yield forces


def errors(logarithms: np.ndarray) -> np.ndarray:
    return np.ravel([model.evaluate().forces - forces for forces in each_frame(logarithms)])


def slopes(logarithms: np.ndarray) -> np.ndarray:
    rows = [
        np.stack([model.derivative("buckingham", name).forces for name in NAMES], axis=-1)
        for _ in each_frame(logarithms)
    ]
    return np.reshape(rows, (-1, len(NAMES))) * np.exp(logarithms)


fit = least_squares(errors, np.log(GUESS), slopes)
print(
    *(f"{name} = {value:.4g}" for name, value in zip(NAMES, np.exp(fit.x), strict=True)), sep="\n"
)
print(f"error: {fit.fun.std() / np.std([forces for _, forces in frames]):.2%} of the forces")
