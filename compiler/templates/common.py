"""What several loops share: the state's arrays, the periodic box, and the virial."""

from mdl.compiler.embedded import F64, Array, Type, Value, Variable, Vector, select, thread
from mdl.compiler.embedded.vectors import AXES
from mdl.dsl.graph import Input

PADDED_ROW = 16  # of small per-thread results, so that no two threads write to one cache line

positions = Array("x", F64, 3, None)


def scalar(name: str) -> Value:
    """A system variable, such as `time`."""
    return Array(name, F64, 1, 1)[0, 0]


def read_global(source: Input, real: Type) -> Value:
    return scalar(source.name).to(real)


class Box:
    """Lattice vectors as the rows of a lower triangular matrix, which is all zeros in vacuum."""

    def __init__(self, name: str = "box") -> None:
        matrix = Array(name, F64, 9, 1)
        self.rows = [Vector(matrix[3 * row + axis, 0] for axis in AXES) for row in AXES]
        self.heights = Vector(self.rows[axis][axis] for axis in AXES)
        self.inverse_heights = Vector(select(h > 0, 1 / h, 0) for h in self.heights)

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

    def components(self) -> list[Value]:
        return [-0.5 * total.sum() for row in self._sums for total in row]

    def write(self, name: str, keep: bool = False) -> None:
        """Sets this thread's row of an array, or adds to it."""
        array = Array(name, F64, None, PADDED_ROW)
        for at, component in enumerate(self.components()):
            array[thread(), at] = array[thread(), at] + component if keep else component
