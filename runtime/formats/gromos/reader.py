"""Everything that a GROMOS run is made from, put together."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from mdl.runtime.errors import InputError, Location
from mdl.runtime.formats.boxes import ConfigurationFile
from mdl.runtime.formats.gromos import special
from mdl.runtime.formats.gromos.imd import read_imd
from mdl.runtime.formats.gromos.imd_draft import InputDraft
from mdl.runtime.formats.gromos.state import with_saved_state
from mdl.runtime.formats.gromos.system import build_system
from mdl.runtime.formats.gromos.topology import read_topology
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, System


class GromosReader:
    """`settings` are the input file's. They may be changed before `build` is called with them."""

    def __init__(self, files: Mapping[str, list[Path]]) -> None:
        self._files = {name: paths[-1] for name, paths in files.items()}
        self._draft = read_imd(self._files["input"]) if "input" in files else InputDraft()
        self.settings = self._draft.settings
        self.texts_read = [path for name, path in self._files.items() if name != "input"]

    def build(
        self, settings: Settings, read: ConfigurationFile, start: Configuration
    ) -> tuple[System, Configuration, Settings]:
        draft, files = self._draft, special.SpecialFiles(self._files, settings)
        system = build_system(
            read_topology(self._files["topo"]), settings, start, read.positions_at
        )
        system = special.with_constrained_coordinates(system, settings, files)
        system, start = special.with_fixed_atoms(system, read, start, draft, files)
        if draft.friction_from_file:
            friction = settings.integrator.parameters["friction"] * special.friction_weights(
                len(system.atoms), files
            )
            settings = replace(
                settings, integrator=settings.integrator.given({"friction": friction})
            )
        for name in sorted(files.unread.keys() - {"topo", "conf", "input"}):
            raise InputError(
                f"nothing in the settings uses the `{name}` file", Location(files.unread[name])
            )
        blocks = {name: block for name, block in read.blocks.items() if name not in draft.fresh}
        return system, start, with_saved_state(settings, blocks, start)
