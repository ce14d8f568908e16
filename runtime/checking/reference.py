"""A term's energy and derivatives, from the checked spec alone.

Nothing here has been through SymPy or the compiler. With fifty digits, central differences are
exact to more digits than any kernel has, and their step is too small to cross into another branch.
"""

from collections.abc import Mapping
from typing import Any

import mpmath
import numpy as np

from mdl.compiler.interpreters import precisely
from mdl.dsl import graph
from mdl.dsl.graph import Input, Node
from mdl.dsl.terms import LAMBDA
from mdl.runtime.checking.samples import geometry_input
from mdl.runtime.model.arrays import Floats

_DIGITS = 50
_STEP = 2.0**-66


def reference(energy: Node, positions: Floats, values: Mapping[Input, float]) -> dict[str, Floats]:
    """The energy, forces, virial and dV/dlambda. What the spec marks as `held` does not move."""
    with mpmath.workdps(_DIGITS):
        points = np.vectorize(mpmath.mpf, otypes=[object])(positions)

        def evaluate(moved: Any, extra_lambda: float, held: Mapping[Node, Any]) -> dict[Node, Any]:
            def read(source: Input) -> Any:
                if source not in values:
                    return geometry_input(source, moved)
                return mpmath.mpf(values[source]) + (
                    extra_lambda if graph.leaf(source) is LAMBDA else 0
                )

            return precisely(energy, read, held)

        centre = evaluate(points, 0, {})
        held = {node: value for node, value in centre.items() if node.op == "held"}

        def slope(direction: Any, along_lambda: float = 0) -> float:
            ahead, behind = (
                evaluate(points + direction * h, along_lambda * h, held) for h in (_STEP, -_STEP)
            )
            return float((ahead[energy] - behind[energy]) / (2 * _STEP))

        forces = [-slope(unit.reshape(points.shape)) for unit in np.eye(points.size)]
        virial = [slope(points @ strain.reshape(3, 3)) / 2 for strain in np.eye(9)]
        return {
            "energy": np.array(float(centre[energy])),
            "forces": np.reshape(forces, points.shape),
            "virial": np.reshape(virial, (3, 3)),
            "dV/dlambda": np.array(slope(0, 1)),
        }
