"""Names for the array types of the runtime."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

Parameters = Mapping[str, float | Floats]
"""Values by name. A float is folded into the kernel; an array varies, as its owner describes.

A parameter that the spec declares `[atom]` has one value for each atom of the system.
"""
