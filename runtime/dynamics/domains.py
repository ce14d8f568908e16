"""What an integrator loops over, and which part of it each thread owns."""

import numpy as np

from mdl.runtime.dynamics.protocol import bath_freedom, baths_of_atoms
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.model.connectivity import joint_bounds
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import System


def set_up_domains(workspace: Workspace, system: System, settings: Settings) -> dict[str, int]:
    """Fills in the built-in variables and groupings, and gives the size of each domain."""
    atoms, threads = len(system.atoms), workspace.threads
    freedom = bath_freedom(system, settings)
    workspace.put("m", [system.atoms.masses])
    workspace.put("bath_freedom", [freedom])
    workspace.put("seed", [settings.seed], np.int64)
    workspace.scalar("freedom", freedom.sum())
    workspace.scalar("boltzmann", system.boltzmann)
    workspace.scalar("dt", settings.timestep)
    centre, internal = baths_of_atoms(system, settings.thermostat)
    workspace.put("index.centre_bath", centre, np.int32)
    workspace.put("index.internal_bath", internal, np.int32)

    sizes = {"system": 1, "bath": len(freedom)}
    for name, size in sizes.items():
        workspace.put(f"bounds.{name}", [0] + [size] * threads, np.int32)
    cuts = joint_bounds(system)
    owned = cuts[np.searchsorted(cuts, np.arange(threads + 1) * atoms // threads)]
    workspace.put("bounds.atom", owned, np.int32)
    for name, partition in {
        "molecule": system.molecules,
        "temperature_group": system.temperature_groups,
        "pressure_group": system.pressure_groups,
    }.items():
        sizes[name] = len(partition)
        workspace.put(f"bounds.{name}", np.searchsorted(partition.bounds, owned), np.int32)
        workspace.put(f"index.{name}", partition.of_atom, np.int32)
    return sizes | {"atom": atoms}
