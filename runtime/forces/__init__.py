"""Binds terms to a system, and evaluates their forces and energies."""
