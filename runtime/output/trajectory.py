"""XTC and DCD trajectories, through chemfiles."""

import warnings
from pathlib import Path
from typing import Any

from mdl.runtime.model.arrays import Floats

_ANGSTROM_PER_NM = 10


class Trajectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: Any = None

    def append(self, positions: Floats, box: Floats | None, step: int, time: float) -> None:
        import chemfiles  # a run without a trajectory need not wait for it

        frame = chemfiles.Frame()
        frame.resize(len(positions))
        frame.positions[:] = positions * _ANGSTROM_PER_NM
        if box is not None:
            frame.cell = chemfiles.UnitCell(box.T * _ANGSTROM_PER_NM)
        frame.step = step % 2**31  # all that XTC has room for
        frame["time"] = time
        try:
            with warnings.catch_warnings(action="ignore"):  # each repeats an error, or is noise
                if self._file is None:
                    mode = "a" if self.path.exists() and self.path.stat().st_size else "w"
                    self._file = chemfiles.Trajectory(str(self.path), mode)
                self._file.write(frame)
        except chemfiles.ChemfilesError as error:
            raise OSError(f"cannot write {self.path}: {error}") from None

    def close(self) -> None:
        """It is also the only way to flush. The next frame opens the file again."""
        if self._file is not None:
            self._file.close()
            self._file = None
