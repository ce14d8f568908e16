"""Which library specs carry out the settings, and with what parameters."""

import numpy as np

from mdl.runtime.model.arrays import Floats, Ints
from mdl.runtime.model.settings import Barostat, Settings, Thermostat, Use
from mdl.runtime.model.system import System


def couplings(settings: Settings, periodic: bool) -> list[Use]:
    """The order matters: a thermostat measures before any motion is removed."""
    uses = [_thermostat(settings.thermostat)] if settings.thermostat else []
    for name, kinds in ("translation", ("translation", "rotation")), ("rotation", ("rotation",)):
        at_first = settings.start.remove_motion in kinds
        every = settings.remove_motion_every if settings.remove_motion in kinds else 0
        if at_first or every:
            uses.append(Use(f"motion.remove_{name}", {"at_first": at_first, "every": every}))
    uses += [Use(f"pressure.{settings.virial}")] if periodic else []
    uses += [_barostat(settings.barostat)] if settings.barostat else []
    return [*uses, *settings.couplings]


def preparations(settings: Settings) -> list[Use]:
    start = settings.start
    uses = [Use("start.constrain_positions")] if start.constrain_positions else []
    if start.temperature is not None:
        uses.append(Use("start.maxwell", {"temperature": start.temperature}))
    return uses + ([Use("start.constrain_velocities")] if start.constrain_velocities else [])


def _thermostat(thermostat: Thermostat) -> Use:
    split = any(each.centre_bath != each.internal_bath for each in thermostat.ranges)
    return Use(
        "thermostats.berendsen_split" if split else "thermostats.berendsen",
        {
            "temperature": np.array([bath.temperature for bath in thermostat.baths]),
            "coupling_time": np.array([bath.coupling_time for bath in thermostat.baths]),
        },
    )


def _barostat(barostat: Barostat) -> Use:
    axes = np.array(barostat.axes)
    together = axes[:, None] == axes
    return Use(
        "barostats.berendsen_barostat",
        {
            "reference": np.array(barostat.pressure),
            "coupling_time": barostat.coupling_time,
            "compressibility": barostat.compressibility,
            "weights": together / together.sum(axis=1, keepdims=True) * (axes[:, None] > 0),
        },
    )


def baths_of_atoms(system: System, thermostat: Thermostat | None) -> tuple[Ints, Ints]:
    """The centre bath and the internal bath of each atom. Without a thermostat there is one."""
    if thermostat is None:
        return (np.zeros(len(system.atoms), np.int64),) * 2
    table = np.array(
        [(each.end, each.centre_bath, each.internal_bath) for each in thermostat.ranges]
    )
    sizes = np.diff(table[:, 0], prepend=0)
    return np.repeat(table[:, 1], sizes), np.repeat(table[:, 2], sizes)


def bath_freedom(system: System, settings: Settings) -> Floats:
    """Three a temperature group go to its centre bath, and the rest to its internal bath."""
    centre, internal = baths_of_atoms(system, settings.thermostat)
    baths = len(settings.thermostat.baths) if settings.thermostat else 1
    leaders = system.temperature_groups.bounds[:-1]

    def count(members: Ints) -> Floats:
        return np.bincount(members.ravel(), minlength=baths).astype(float)

    freedom = 3 * (count(internal) - count(internal[leaders]) + count(centre[leaders]))
    for constraints in system.constraints:
        freedom -= count(internal[constraints.atoms]) / 2
    shared_out: Floats = freedom * (1 - settings.removed_freedom / freedom.sum())
    return shared_out
