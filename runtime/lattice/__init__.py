"""Lattice sums: Ewald, P3M and smooth PME."""
