"""A compiler for molecular simulation."""
