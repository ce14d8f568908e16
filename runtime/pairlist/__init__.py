"""Finds the pairs within the cut-off, in time linear in the number of atoms."""
