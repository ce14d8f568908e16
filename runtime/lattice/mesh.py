"""Charges onto a mesh, and forces back from it.

Atoms are taken in the order of their slots, so a thread works on a slab of planes. It has a mesh of
its own, with a margin in y and z so that an atom's points never wrap round.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from mdl.compiler.embedded import I32, Array, Lanes, Value, Vector, loop, select, share, thread
from mdl.compiler.embedded.values import lanes_of
from mdl.compiler.embedded.vectors import AXES
from mdl.compiler.templates.common import Box
from mdl.compiler.templates.tiles import Tiling, cluster_count
from mdl.runtime.lattice.axes import spline_pieces
from mdl.runtime.pairlist.grid import slot_atoms

ROW_ALIGNMENT = 16


@dataclass(frozen=True)
class Mesh:
    tiling: Tiling
    points: tuple[int, ...]
    order: int
    first_point: float
    fields: int  # 1: the potential, differentiated through the weights. 3: the field itself

    @property
    def width(self) -> int:
        """Of the vector that holds an atom's weights along one axis."""
        return max(4, 1 << (self.order - 1).bit_length())

    @property
    def plane(self) -> tuple[int, int]:
        length = self.points[2] + self.width - 1
        return self.points[1] + self.order - 1, length + -length % ROW_ALIGNMENT

    @property
    def charges(self) -> Array:
        return Array("mesh_charges", self.tiling.real, None, self.points[0], *self.plane)

    @property
    def touched(self) -> Array:
        """Which of its planes each thread has put charge on."""
        return Array("touched_planes", I32, None, self.points[0] + ROW_ALIGNMENT)

    @property
    def results(self) -> Array:
        return Array("mesh_results", self.tiling.real, self.fields, self.points[0], *self.plane)


def slot_charges(tiling: Tiling) -> Array:
    return Array("slot_charges", tiling.real, None, tiling.lanes)


def fill_slot_charges(tiling: Tiling) -> None:
    charges = Array("atom_charges", tiling.real, None)
    for cluster in loop(*share(cluster_count[0])):
        atoms = slot_atoms[Lanes(cluster * tiling.lanes, tiling.lanes)]
        slot_charges(tiling)[cluster, Lanes(0, tiling.lanes)] = select(
            atoms < 0, 0, charges[atoms.at_least(0)]
        )


class _Stencil:
    """The mesh points of one atom."""

    def __init__(self, mesh: Mesh, lane: Value) -> None:
        self._mesh = mesh
        cells, places = _scratch(mesh)
        x, self.y, z = (cells[thread(), axis, lane] for axis in AXES)
        self.z = Lanes(z, mesh.width)
        self.planes = [
            select(x + at >= mesh.points[0], x + at - mesh.points[0], x + at)
            for at in range(mesh.order)
        ]
        self._places = [places[thread(), axis, lane] for axis in AXES]

    def weights(self, axis: int, derivative: int = 0) -> Value:
        mesh = self._mesh
        table = np.zeros((mesh.order - derivative, mesh.width))
        for point, piece in enumerate(spline_pieces(mesh.order)):
            table[: len(piece) - derivative, point] = piece.deriv(derivative).coef
        rows = [lanes_of(row.tolist(), mesh.tiling.real) for row in table[::-1]]
        return reduce(lambda so_far, row: so_far * self._places[axis] + row, rows)


def _scratch(mesh: Mesh) -> tuple[Array, Array]:
    shape = (None, 16, mesh.tiling.lanes)
    return Array("stencil_cells", I32, *shape), Array("stencil_places", mesh.tiling.real, *shape)


def _mesh_vectors(mesh: Mesh) -> list[Vector]:
    """Their products with a position are its place on the mesh, in cells."""
    pairs = zip(Box().reciprocal(), mesh.points, strict=True)
    return [(vector * points).to(mesh.tiling.real) for vector, points in pairs]


def _own_clusters(mesh: Mesh) -> Iterator[Value]:
    """With the cells of each cluster's atoms, and their places in them, left in the scratch arrays."""
    lanes, (cells, places), vectors = (
        Lanes(0, mesh.tiling.lanes),
        _scratch(mesh),
        _mesh_vectors(mesh),
    )
    for cluster in loop(*share(cluster_count[0])):
        position = Vector(mesh.tiling.sites[cluster, axis, lanes] for axis in AXES)
        for axis, points in enumerate(mesh.points):
            place = position.dot(vectors[axis]) + mesh.first_point
            whole = place.floor()
            wrapped = whole - points * ((whole + 0.5) * (1 / points)).floor()
            cells[thread(), axis, lanes] = wrapped.clamp(0, points - 1).to(I32)
            places[thread(), axis, lanes] = place - whole
        yield cluster


def spread_charges(mesh: Mesh) -> None:
    for cluster in _own_clusters(mesh):
        for lane in loop(0, mesh.tiling.lanes):
            stencil = _Stencil(mesh, lane)
            along_x, along_y = stencil.weights(0), stencil.weights(1)
            along_z = stencil.weights(2) * slot_charges(mesh.tiling)[cluster, lane]
            rows = [along_z * along_y.lane(at) for at in range(mesh.order)]
            for at, x in enumerate(stencil.planes):
                mesh.touched[thread(), x] = 1
                for y, row in enumerate(rows):
                    mesh.charges[thread(), x, stencil.y + y, stencil.z] += row * along_x.lane(at)


def gather_forces(mesh: Mesh) -> None:
    tiling, lanes = mesh.tiling, Lanes(0, mesh.tiling.lanes)
    (_, found), vectors = _scratch(mesh), _mesh_vectors(mesh)
    for cluster in _own_clusters(mesh):
        for lane in loop(0, tiling.lanes):
            gather = _slopes_of_potential if mesh.fields == 1 else _field
            for axis, value in enumerate(gather(mesh, _Stencil(mesh, lane))):
                found[thread(), 3 + axis, lane] = value
        field = Vector(found[thread(), 3 + axis, lanes] for axis in AXES)
        if mesh.fields == 1:
            field = -(vectors[0] * field.x + vectors[1] * field.y + vectors[2] * field.z)
        for axis in AXES:
            tiling.forces("")[thread(), cluster, axis, lanes] += (
                field[axis] * slot_charges(tiling)[cluster, lanes]
            )


def _weighted(weights: Value, values: list[Value]) -> Value:
    return reduce(add, (value * weights.lane(at) for at, value in enumerate(values)))


def _rows(mesh: Mesh, stencil: _Stencil, field: int) -> list[list[Value]]:
    return [
        [mesh.results[field, x, stencil.y + y, stencil.z] for y in range(mesh.order)]
        for x in stencil.planes
    ]


def _field(mesh: Mesh, stencil: _Stencil) -> Iterator[Value]:
    x, y, z = (stencil.weights(axis) for axis in AXES)
    for field in AXES:
        yield (
            _weighted(x, [_weighted(y, plane) for plane in _rows(mesh, stencil, field)]) * z
        ).sum()


def _slopes_of_potential(mesh: Mesh, stencil: _Stencil) -> Iterator[Value]:
    x, y, z, by_x, by_y, by_z = (stencil.weights(axis, order) for order in (0, 1) for axis in AXES)
    planes = _rows(mesh, stencil, 0)
    flat = [_weighted(y, plane) for plane in planes]
    yield (_weighted(by_x, flat) * z).sum()
    yield (_weighted(x, [_weighted(by_y, plane) for plane in planes]) * z).sum()
    yield (_weighted(x, flat) * by_z).sum()
