"""A program that wrecks simulations in many ways. Each must go on, or stop with a message."""

import sys
from collections import Counter

import numpy as np

from mdl import SimulationError, System, Term
from mdl.compiler.kernels import recipe
from mdl.compiler.target import Target, processor
from mdl.runtime.dynamics.stages import gather
from mdl.runtime.engine.calls import Call
from mdl.runtime.engine.plan import Plan
from mdl.runtime.engine.workspace import Workspace
from support.paths import ROOT

EXAMPLES = ROOT / "examples"


def mesh_and_side_pairs():
    files = {"topo": "methane.top", "conf": "methane.gro", "input": "windows.mdp"}
    system = System.load(
        threads=2, **{flag: EXAMPLES / "hydration" / name for flag, name in files.items()}
    )
    system.configure(barostat={"pressure": "1 bar"})
    return system


def neighbours_and_a_grid():
    system = System.from_arrays(
        np.indices((6, 6, 6)).reshape(3, -1).T * 0.3, 18, box=[1.8] * 3, threads=2
    )
    system.add(Term.from_file(ROOT / "specs/stillinger_weber.mdl"), select="all")
    along = [{"use": "coordinates.distance", "atoms": [[0, 1]]}]
    system.add(
        "biases.local_elevation",
        params={"points": 9, "low": 0.1, "high": 1, "height": 1},
        along=along,
    )
    system.configure(
        start={"temperature": 300}, barostat={"pressure": "1 bar", "coupling_time": 100}
    )
    return system


def vacuum():
    system = System.load(
        topo=EXAMPLES / "xray/peptide.top", conf=EXAMPLES / "xray/true.cnf", threads=2
    )
    system.configure(start={"temperature": 300, "constrain": True}, nonbonded={"inner_cutoff": 0.8})
    return system


def stray():
    arrays = {"source": np.zeros((1, 2)), "target": np.zeros((1, 2)), "link": np.int32([0, 2])}
    Plan(Workspace(Target(processor()), 1), [Call(recipe(gather, 1), "", arrays)]).run()


def wrecks(state, random):
    for name in "x", "v", "box":
        for factor in 1, 0, 1e-9, 0.3, 30, 1e4, 1e12, 1e40, 1e300, -1, np.inf, np.nan:
            yield name, state[name] * factor
            (one := state[name].copy()).flat[random.integers(one.size)] *= factor
            yield name, one


if __name__ == "__main__":
    outcomes = Counter()
    for make in map(globals().get, sys.argv[1:]):
        simulation = make()._session.simulation()
        simulation.advance(3)
        state = simulation.state()
        with np.errstate(all="ignore"):
            for name, values in wrecks(state, np.random.default_rng(0)):
                print(make.__name__, name, abs(values).max(), flush=True)
                simulation.restore(state)
                simulation.field.workspace[name] = values
                try:
                    simulation.advance(25)
                    simulation.advance_and_sample()
                    outcomes["went on"] += 1
                except SimulationError:
                    outcomes["stopped"] += 1
    print(dict(outcomes))
