"""GROMACS topologies, coordinates, run parameters and index files."""
