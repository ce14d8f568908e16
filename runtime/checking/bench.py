"""A system of nothing but one instance of a term, evaluated by the kernels of a real run."""

from dataclasses import replace

import numpy as np

from mdl.compiler.library import Library
from mdl.compiler.tables import sample_splines
from mdl.compiler.target import Target
from mdl.dsl.terms import Term
from mdl.runtime.checking.samples import Sample
from mdl.runtime.forces.single_point import single_point
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.settings import PairSearch, Settings
from mdl.runtime.model.system import Atoms, Configuration, ListedTerm, PairTerm, Splines, System


def compiled(term: Term, sample: Sample, on_pair_list: bool, target: Target) -> dict[str, Floats]:
    """Defaults are folded into the kernel, as in a run, and other values are read from arrays."""
    count = len(term.atoms)
    functions = {
        name: Splines((spline,), np.zeros((), np.int64))
        for name, spline in sample_splines(term).items()
    }
    arrays = {"atom.charge": np.zeros((count or 1, 1)), "atom.mass": np.ones((count or 1, 1))}
    for name, parameter in term.parameters.items():
        if parameter.per or parameter.default is None or not sample.at_defaults:
            arrays[name] = np.zeros((count if parameter.per else 1, 3 ** len(parameter.shape)))
    globals_ = {}
    for source, value in sample.values.items():
        if source.kind == "global":
            globals_[source.name] = value
        elif source.name in arrays:
            arrays[source.name][source.index if len(source.index) == 2 else (0, *source.index)] = (
                value
            )

    atoms = Atoms.anonymous(arrays.pop("atom.mass")[:, 0], arrays.pop("atom.charge")[:, 0])
    parameters = {}
    for name, values in arrays.items():
        declared = term.parameters[name]
        leading = (count,) if declared.per else (1, 1) if on_pair_list else (1,)
        parameters[name] = values.reshape(*leading, *declared.shape)
    if on_pair_list:
        system = System.of_free_atoms(
            atoms, pair_terms=(PairTerm(term.name, term.name, parameters, functions=functions),)
        )
    else:
        listed = ListedTerm(
            term.name, term.name, np.arange(count)[None], parameters, functions=functions
        )
        system = System.of_free_atoms(atoms, listed_terms=(listed,))

    box = np.cbrt(globals_["volume"]) * np.eye(3) if "volume" in globals_ else None
    settings = Settings(
        lambda_=globals_.get("lambda", 0.0),
        start_time=globals_.get("time", 0.0),
        search=PairSearch(cutoff=1e3),
    )
    result = single_point(
        system,
        Configuration(sample.positions if count else np.zeros((1, 3)), None, box),
        settings,
        Library.of(replace(term, results=(term.energy,))),
        target,
    )
    return {
        "energy": np.array(result.energies.potential),
        "forces": result.forces[:count],
        "virial": result.virial,
        "dV/dlambda": np.array(result.energies.dvdl),
    }
