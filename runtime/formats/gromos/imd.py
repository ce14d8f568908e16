"""GROMOS input files (.imd). Each field acts, is refused, or belongs to a method that is off."""

from dataclasses import replace
from pathlib import Path

from mdl.dsl.diagnostics import suggest
from mdl.runtime.errors import InputError
from mdl.runtime.formats.gromos import (
    imd_alchemy,
    imd_dynamics,
    imd_forces,
    imd_output,
    imd_special,
)
from mdl.runtime.formats.gromos.blocks import BlockFile
from mdl.runtime.formats.gromos.imd_draft import InputDraft

# Blocks whose first field switches the whole method off with a zero.
_UNIMPLEMENTED = {
    "INNERLOOP": "a choice of solvent loop; mdl generates its own",
    "MULTIGRADIENT": "time-dependent settings",
    "MULTISTEP": "multiple time steps",
    "QMMM": "QM/MM from this file; use [[host]] in an mdl.toml",
    "RDCRES": "dipolar-coupling restraints",
    "READTRAJ": "reading a trajectory; use `mdl rerun`",
    "SASA": "implicit solvent; attach specs/surface_area.mdl",
    "XRAYRES": "X-ray restraints from this file; use [[xray]] in an mdl.toml",
}
_READERS = {
    **imd_forces.READERS,
    **imd_dynamics.READERS,
    **imd_output.READERS,
    **imd_special.READERS,
    **imd_alchemy.READERS,
}
_REQUIRED = ("SYSTEM", "STEP", "BOUNDCOND", "FORCE", "CONSTRAINT", "PAIRLIST", "NONBONDED")


def read_imd(path: Path) -> InputDraft:
    file, draft = BlockFile(path, "input file"), InputDraft()
    draft.set("output.series", ())
    for name, block in file.unread.items():
        if name not in _READERS and name not in _UNIMPLEMENTED:
            hint = suggest(name, [*_READERS, *_UNIMPLEMENTED], "remove it to run without it")
            raise InputError(f"the block {name} is unknown or not implemented", block.where, hint)
    for name in [name for name in file.unread if name in _UNIMPLEMENTED]:
        file.take(name).fields().require_off("the first switch", _UNIMPLEMENTED[name])
    for name, reader in _READERS.items():
        if name in file or name in _REQUIRED:
            with file.read(name) as draft.fields:
                reader(draft.fields, draft)
    if draft.minimises:  # there are no velocities for these to act on
        start = replace(
            draft.settings.start, temperature=None, constrain_velocities=False, remove_motion="none"
        )
        draft.settings = replace(
            draft.settings, thermostat=None, barostat=None, remove_motion="none", start=start
        )
    return draft
