"""What an input file says, before the system and the other files are known."""

from dataclasses import dataclass, field

from mdl.runtime.formats.fields import Fields
from mdl.runtime.model.settings import Draft


@dataclass
class InputDraft(Draft):
    fields: Fields = field(init=False)  # of the block that is being read
    minimises: bool = False
    fresh: set[str] = field(
        default_factory=set
    )  # blocks of the configuration that are not to be read
    friction_from_file: bool = False
    references_from_file: bool = False

    def put(self, key: str, value: object) -> None:
        self.set(key, value, self.fields.where)
