"""One evaluation of a configuration."""

from mdl.compiler.library import Library
from mdl.compiler.target import Target
from mdl.runtime.engine.workspace import Workspace
from mdl.runtime.forces.diagnosis import explaining, require_finite
from mdl.runtime.forces.field import Evaluation, ForceField
from mdl.runtime.model.settings import Settings
from mdl.runtime.model.system import Configuration, System


def single_point(
    system: System,
    configuration: Configuration,
    settings: Settings,
    library: Library,
    target: Target,
    threads: int = 1,
) -> Evaluation:
    field = ForceField(Workspace(target, threads), system, configuration, settings, library)
    with explaining(field, lambda: 0):
        evaluation = field.evaluate()
    require_finite(evaluation.energies, field, 0)
    return evaluation
