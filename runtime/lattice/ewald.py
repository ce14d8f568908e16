"""The Ewald sum over wave vectors, taken directly."""

import math

from mdl.compiler.embedded import (
    F64,
    Array,
    Lanes,
    Value,
    Variable,
    Vector,
    elementary,
    loop,
    share,
    thread,
)
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.templates.common import Box
from mdl.compiler.templates.tiles import Tiling, cluster_count
from mdl.runtime.lattice.influence import (
    MULTIPLICITY,
    WAVE_NUMBER,
    axis_tables,
    influence,
    mesh_points,
)
from mdl.runtime.lattice.mesh import slot_charges


def ewald_sum(tiling: Tiling, with_forces: bool) -> None:
    """Along z, each atom's phase factor is the one before times that of a single step."""
    lanes, forces = Lanes(0, tiling.lanes), tiling.forces("")
    phases = Array("phases", F64, None, None, 4, tiling.lanes)  # the factor, and that of a step
    structure = Array("structure", F64, None, None, None)
    basis = [each * (2 * math.pi) for each in Box().reciprocal()]

    def start(row: int, wave: Vector, charged: bool) -> None:
        for cluster in loop(0, cluster_count[0]):
            angle = wave.dot(Vector(tiling.sites[cluster, axis, lanes] for axis in AXES).to(F64))
            size = slot_charges(tiling)[cluster, lanes].to(F64) if charged else 1.0
            phases[thread(), cluster, row, lanes] = elementary.cos(angle) * size
            phases[thread(), cluster, row + 1, lanes] = elementary.sin(angle) * size

    def read(cluster: Value, row: int) -> list[Value]:
        return [phases[thread(), cluster, row + part, lanes] for part in (0, 1)]

    start(2, basis[2], charged=False)
    for y in loop(*share(mesh_points[1])):
        for x in loop(0, mesh_points[0]):
            first = (
                basis[0] * axis_tables[0, WAVE_NUMBER, x]
                + basis[1] * axis_tables[1, WAVE_NUMBER, y]
            )
            start(0, first, charged=True)
            for z in loop(0, mesh_points[2] // 2 + 1):
                sums = [Variable(0.0, F64(tiling.lanes)) for _ in range(2)]
                for cluster in loop(0, cluster_count[0]):
                    for total, part in zip(sums, read(cluster, 0), strict=True):
                        total += part
                re, im = (total.sum() for total in sums)
                structure[y, x, 2 * z], structure[y, x, 2 * z + 1] = re, im

                push = (first + basis[2] * z.to(F64)) * (
                    influence[y, x, z] * axis_tables[2, MULTIPLICITY, z]
                )
                for cluster in loop(0, cluster_count[0]):
                    (cosine, sine), (step_cosine, step_sine) = read(cluster, 0), read(cluster, 2)
                    for axis in AXES if with_forces else ():
                        forces[thread(), cluster, axis, lanes] += (
                            push[axis] * (re * sine - im * cosine)
                        ).to(tiling.real)
                    phases[thread(), cluster, 0, lanes] = cosine * step_cosine - sine * step_sine
                    phases[thread(), cluster, 1, lanes] = sine * step_cosine + cosine * step_sine
