"""What several loops share: the state's arrays, the periodic box, and the virial."""

from collections.abc import Iterator

from mdl.compiler.embedded import (
    F64,
    Array,
    Type,
    Value,
    Variable,
    Vector,
    loop,
    select,
    thread,
    when,
)
from mdl.compiler.embedded.vectors import AXES
from mdl.dsl.graph import Input

PADDED_ROW = 16  # of small per-thread results, so that no two threads write to one cache line

positions = Array("x", F64, 3, None)


def scalar(name: str) -> Value:
    """A system variable, such as `time`."""
    return Array(name, F64, 1, 1)[0, 0]


def read_global(source: Input, real: Type) -> Value:
    return (Box().volume if source.name == "volume" else scalar(source.name)).to(real)


def add_energy(energy: Value) -> None:
    """To this thread's part of the potential, for integrators that read it."""
    Array("thread_energy", F64, None, PADDED_ROW)[thread(), 0] += energy


class Box:
    """Lattice vectors as the rows of a lower triangular matrix, which is all zeros in vacuum."""

    def __init__(self, name: str = "box") -> None:
        matrix = Array(name, F64, 9, 1)
        self.rows = [Vector(matrix[3 * row + axis, 0] for axis in AXES) for row in AXES]
        self.heights = Vector(self.rows[axis][axis] for axis in AXES)
        self.inverse_heights = Vector(select(h > 0, 1 / h, 0) for h in self.heights)

    @property
    def volume(self) -> Value:
        return self.heights.x * self.heights.y * self.heights.z

    def reciprocal(self) -> list[Vector]:
        """The vectors whose products with a position are its fractional coordinates."""
        return [self.rows[k - 2].cross(self.rows[k - 1]) * (1 / self.volume) for k in AXES]

    def neighbours(self) -> Iterator[Vector]:
        """One of each pair of opposite lattice vectors to an adjoining cell."""
        for number in loop(14, 27):
            yield self.translation(Vector((number % 3 - 1, number // 3 % 3 - 1, number // 9 - 1)))

    def nearest(self, vector: Vector) -> Vector:
        """The shortest image. In an oblique box, that of a long vector may lie outside the brick."""
        image = self.reduce(vector)[0].variables()
        is_oblique = abs(self.rows[1].x) + abs(self.rows[2].x) + abs(self.rows[2].y) > 0
        lowest = self.heights.x.at_most(self.heights.y).at_most(self.heights.z)
        with when(is_oblique & (4 * image.dot(image) > lowest * lowest).any()):
            for _ in loop(0, 2):
                for edge in self.neighbours():
                    image.set(image - edge * (image.dot(edge) / edge.dot(edge)).round())
        return image

    def translation(self, counts: Vector) -> Vector:
        whole = counts.to(F64)
        return Vector(
            sum(
                (whole[row] * self.rows[row][axis] for row in range(axis + 1, 3)),
                whole[axis] * self.heights[axis],
            )
            for axis in AXES
        )

    def reduce(self, vector: Vector) -> tuple[Vector, Vector]:
        """The image in the brick about the origin, and how many of each lattice vector came off."""
        parts, counts = list(vector), {}
        for row in reversed(AXES):
            counts[row] = (parts[row] * self.inverse_heights[row]).round()
            for axis in range(row + 1):
                parts[axis] = parts[axis] - counts[row] * self.rows[row][axis]
        return Vector(parts), Vector(counts[row] for row in AXES)


class VirialSum:
    """Adds up -1/2 position (x) force."""

    def __init__(self, lanes: int) -> None:
        self._sums = [[Variable(0.0, F64(lanes)) for _ in AXES] for _ in AXES]

    def add(self, position: Vector, force: Vector) -> None:
        for row, along in zip(self._sums, position.to(F64), strict=True):
            for column, part in enumerate(force.to(F64)):
                row[column] += along * part

    def add_isotropic(self, value: Value) -> None:
        for axis in AXES:
            self.add_symmetric(axis, axis, value)

    def add_symmetric(self, row: int, column: int, value: Value) -> None:
        """Adds to an element of the virial itself, and to its mirror image."""
        for a, b in dict.fromkeys([(row, column), (column, row)]):
            self._sums[a][b] -= 2 * value

    def components(self) -> list[Value]:
        return [-0.5 * total.sum() for row in self._sums for total in row]

    def write(self, name: str, keep: bool = False) -> None:
        """Sets this thread's row of an array, or adds to it."""
        array = Array(name, F64, None, PADDED_ROW)
        for at, component in enumerate(self.components()):
            array[thread(), at] = array[thread(), at] + component if keep else component
