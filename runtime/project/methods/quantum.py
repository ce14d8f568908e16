"""A quantum region among point charges, by PySCF."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mdl.runtime.engine.workspace import available_cores
from mdl.runtime.extras import optional
from mdl.runtime.model.arrays import Floats
from mdl.runtime.model.elements import MASSES
from mdl.runtime.model.feeds import Region
from mdl.runtime.project.tables import Table

_ATOMS_A_THREAD = 10  # with fewer, its threads only wait for each other
_BOHR, _HARTREE = 0.0529177210903, 2625.49963948  # in nm and kJ/mol


class PyscfProgram:
    """Hartree-Fock or a density functional. Each evaluation starts from the density of the last."""

    def __init__(self, options: Table) -> None:
        options.allow(("method", "basis", "charge", "spin", "cycles"))
        self._options = options
        self._method = options.get("method", str).lower() if "method" in options else "hf"
        self._cycles = options.integer("cycles", 1, 10_000) if "cycles" in options else 100
        self._molecule = {
            "basis": options.get("basis", str),
            "charge": options.integer("charge", -100, 100) if "charge" in options else 0,
            "spin": options.integer("spin", 0, 100) if "spin" in options else 0,
        }
        # PySCF would take other texts for a file or for a basis of their own, which it may `eval`.
        if (
            not re.fullmatch(r"[\w+*(),-]+", basis := options.get("basis", str))
            or Path(basis).exists()
        ):
            options.fail("basis", "`basis` must be the name of one of PySCF's own, such as 6-31g*")
        self._density: Any = None

    def require_suitable(self, elements: Sequence[str], masses: Floats) -> None:
        for element, mass in zip(elements, masses, strict=True):
            if not element or (element != "H" and mass > MASSES[element] + 0.5):
                self._options.fail(
                    "",
                    f"an atom of mass {mass:g} is of no one element",
                    "a quantum region needs all its hydrogens",
                )
        try:
            with warnings.catch_warnings(action="ignore"):
                self._solver(
                    Region(
                        tuple(elements),
                        np.outer(range(len(masses)), [1.0, 0, 0]),
                        np.zeros(0),
                        np.zeros((0, 3)),
                    )
                )
        except (RuntimeError, KeyError, ValueError) as error:
            self._options.fail("", f"PySCF refuses these options: {' '.join(str(error).split())}")

    def _solver(self, region: Region) -> Any:
        gto, scf, dft, qmmm = (
            optional(f"pyscf.{name}", "qmmm") for name in ("gto", "scf", "dft", "qmmm")
        )
        atoms = list(zip(region.elements, (region.positions / _BOHR).tolist(), strict=True))
        molecule = gto.M(atom=atoms, unit="Bohr", verbose=0, **self._molecule)
        solver = (scf.UHF if molecule.spin else scf.RHF)(molecule)
        if self._method != "hf":
            dft.libxc.parse_xc(self._method)
            solver = dft.KS(molecule, xc=self._method)
        solver.set(conv_tol=1e-11, conv_tol_grad=1e-7, max_cycle=self._cycles, chkfile=None)
        if len(region.charges):
            solver = qmmm.mm_charge(
                solver, region.charge_positions / _BOHR, region.charges, unit="Bohr"
            )
        return solver

    def __call__(self, region: Region) -> tuple[float, Floats]:
        threads = min(len(region.elements) // _ATOMS_A_THREAD + 1, available_cores())
        with optional("threadpoolctl", "qmmm").threadpool_limits(threads):
            return self._solved(region)

    def _solved(self, region: Region) -> tuple[float, Floats]:
        energy = (solver := self._solver(region)).kernel(self._density)
        if not solver.converged:
            raise ArithmeticError(f"the field is not self-consistent after {self._cycles} cycles")
        self._density, gradient = solver.make_rdm1(), solver.nuc_grad_method()
        if self._method != "hf":
            gradient.grid_response = True
        slopes = [gradient.kernel()]
        if len(region.charges):
            both_spins = np.reshape(self._density, (-1, *self._density.shape[-2:])).sum(axis=0)
            slopes.append(gradient.grad_hcore_mm(both_spins) + gradient.grad_nuc_mm())
        return energy * _HARTREE, -np.vstack(slopes) * _HARTREE / _BOHR
