"""Makes up the diffraction of `true.cnf` with gemmi, and a model that is displaced from it."""

import gemmi
import numpy as np

from mdl import System

system = System.load(topo="peptide.top", conf="true.cnf")
crystal = gemmi.SmallStructure()
crystal.cell, crystal.spacegroup_hm = gemmi.UnitCell(28, 16, 24, 90, 90, 90), "P 21 21 21"
crystal.determine_and_set_spacegroup("1")
for atom in system.universe().select_atoms("not element H"):
    site = gemmi.SmallStructure.Site()
    site.element, site.u_iso = gemmi.Element(atom.element), 20 / (8 * np.pi**2)
    site.fract = crystal.cell.fractionalize(gemmi.Position(*atom.position))
    crystal.add_site(site)

indices = gemmi.make_miller_array(crystal.cell, crystal.spacegroup, 2.0)
calculator = gemmi.StructureFactorCalculatorX(crystal.cell)
amplitudes = [abs(calculator.calculate_sf_from_small_structure(crystal, each)) for each in indices]
mtz = gemmi.Mtz(with_base=True)
mtz.spacegroup = crystal.spacegroup
mtz.set_cell_for_all(crystal.cell)
mtz.add_column("FP", "F")
mtz.add_column("FREE", "I")
mtz.set_data(np.column_stack([indices, amplitudes, np.arange(len(indices)) % 10]))
mtz.write_to_file("data.mtz")

system.positions = system.positions + np.random.default_rng(1).normal(0, 0.03, (len(system), 3))
system.save("model.cnf")
