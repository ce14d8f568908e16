"""How far apart two listed atoms can be."""

import numpy as np

from mdl.runtime.model.system import Configuration, System

_DRIFT = 0.05  # nm, of each atom: from its group's centre, and between two searches
_SHRINKAGE = 0.95  # of the box, under a barostat


def tight_axes(system: System, whole: Configuration, cutoff: float) -> tuple[int, ...]:
    """The lattice vectors along which a listed pair may be more than half a box apart."""
    if whole.box is None:
        return ()
    groups, anchors = system.cutoff_groups.groups, system.cutoff_groups.anchors
    of_atom = groups.of_atom
    is_anchor = np.arange(len(of_atom)) - groups.bounds[of_atom] < anchors[of_atom]
    centres = np.add.reduceat(whole.positions * is_anchor[:, None], groups.bounds[:-1])
    radii = np.linalg.norm(whole.positions - (centres / anchors[:, None])[of_atom], axis=1)
    reach = cutoff + 2 * (radii.max() + _DRIFT)
    return tuple(np.flatnonzero(2 * reach > _SHRINKAGE * whole.box.diagonal()).tolist())
