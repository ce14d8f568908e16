"""GROMOS topologies, configurations and input files."""
