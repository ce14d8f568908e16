"""Tabulated functions: lines of x, f(x) and, as in GROMACS, -df/dx."""

import math
from pathlib import Path

import numpy as np

from mdl.compiler.tables import Spline
from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.fields import Fields
from mdl.runtime.formats.text import read_text


def read_table(path: Path, in_degrees: bool) -> Spline:
    """Without the third column, the slopes are taken from the values."""
    rows, numbers = list[list[float]](), []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = Fields(
            "the table", path, [(number, line.partition("#")[0].partition("@")[0])], number
        )
        if len(fields):
            rows.append(
                [
                    fields.real(name)
                    for name in ("x", "f(x)", "-df/dx")[
                        : len(rows[0]) if rows else max(len(fields), 2)
                    ]
                ]
            )
            fields.finish()
            numbers.append(number)
    if len(rows) < 4:
        raise InputError("a table needs at least four lines", Location(path))
    x, values, *force = np.transpose(rows)
    spacing = (x[-1] - x[0]) / (len(x) - 1)
    if (uneven := ~(abs(np.diff(x) - spacing) < 0.01 * spacing)).any():
        raise InputError("x must rise in equal steps", Location(path, numbers[uneven.argmax() + 1]))
    slopes = -force[0] if force else np.gradient(values, spacing, edge_order=2)
    if not force:
        slopes[2:-2] = (8 * (values[3:-1] - values[1:-3]) - values[4:] + values[:-4]) / (
            12 * spacing
        )
    unit = math.pi / 180 if in_degrees else 1.0
    return Spline.through(x[0] * unit, spacing * unit, values, slopes / unit)
