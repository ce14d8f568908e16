"""Files of frames. XTC and DCD go through chemfiles; TRR and the GROMOS formats are written here."""

import struct
import threading
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mdl.runtime.formats.gromos.configuration import SIGNATURE, box_block, numbers, time_block
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.system import Configuration

ANGSTROM_PER_NM = 10
_GROMOS_BLOCKS = ("POSITIONRED", "VELOCITYRED", "FREEFORCERED")
_TRR_MAGIC, _TRR_TITLE = 1993, b"GMX_trn_file"
# Replicas write from threads. chemfiles hands out its library before it has declared the types of
# its functions, and the filters of `warnings` are shared.
_in_chemfiles = threading.Lock()


@dataclass(frozen=True)
class Frame:
    """Vectors are in the frame of the input file, and None where they are not due."""

    step: int
    time: float
    positions: Floats | None
    velocities: Floats | None
    forces: Floats | None
    cell: Configuration  # only its box counts

    @property
    def box(self) -> Floats | None:
        return None if self.cell.box is None else self.cell.in_file_frame(self.cell.box)

    @property
    def vectors(self) -> tuple[Floats | None, ...]:
        return self.positions, self.velocities, self.forces


def append_gromos_blocks(path: Path, lines: Iterable[str], opening: Iterable[str] = ()) -> None:
    with path.open("a", encoding="utf-8") as file:
        title = [] if file.tell() else ["TITLE", SIGNATURE, "END", *opening]
        file.write("\n".join([*title, *lines]) + "\n")


class Trajectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: Any = None

    def append(self, frame: Frame) -> None:
        writers = {
            ".xtc": self._through_chemfiles,
            ".dcd": self._through_chemfiles,
            ".trr": self._as_trr,
        }
        writers.get(self.path.suffix, self._as_gromos)(frame)

    def close(self) -> None:
        """It is also the only way to flush. The next frame opens the file again."""
        if self._file is not None:
            self._file.close()
            self._file = None

    def _as_gromos(self, frame: Frame) -> None:
        lines = time_block(frame.step, frame.time)
        for name, vectors in zip(_GROMOS_BLOCKS, frame.vectors, strict=True):
            lines += [] if vectors is None else [name, *map(numbers, vectors.tolist()), "END"]
        append_gromos_blocks(
            self.path, lines + (box_block(frame.cell) if frame.positions is not None else [])
        )

    def _as_trr(self, frame: Frame) -> None:
        """chemfiles cannot write forces, or a frame without positions."""
        parts = [
            b"" if each is None else each.astype(">f4").tobytes()
            for each in (frame.box, *frame.vectors)
        ]
        box, *vectors = map(len, parts)
        sizes = 0, 0, box, 0, 0, 0, 0, *vectors, max(vectors) // 12, frame.step % 2**31, 0
        header = struct.pack(">3i12s13i2f", _TRR_MAGIC, 13, 12, _TRR_TITLE, *sizes, frame.time, 0)
        with self.path.open("ab") as file:
            file.write(header + b"".join(parts))

    def _through_chemfiles(self, frame: Frame) -> None:
        import chemfiles  # a run without a trajectory need not wait for it

        try:
            with _in_chemfiles, warnings.catch_warnings(action="ignore"):  # they repeat errors
                if self._file is None:
                    mode = "a" if self.path.exists() and self.path.stat().st_size else "w"
                    self._file = chemfiles.Trajectory(str(self.path), mode)
                self._file.write(_for_chemfiles(frame))
        except chemfiles.ChemfilesError as error:
            raise OSError(f"cannot write {self.path}: {error}") from None


def _for_chemfiles(frame: Frame) -> Any:
    import chemfiles

    assert frame.positions is not None
    positions, box = frame.positions, frame.cell.box
    if frame.cell.to_file is not None:  # these formats know only upright boxes
        positions = positions @ frame.cell.to_file.T
    written = chemfiles.Frame()
    written.resize(len(positions))
    written.positions[:] = positions * ANGSTROM_PER_NM
    if box is not None:
        written.cell = chemfiles.UnitCell(np.array(box.T * ANGSTROM_PER_NM))
    written.step = frame.step % 2**31  # all that XTC has room for
    written["time"] = frame.time
    return written
