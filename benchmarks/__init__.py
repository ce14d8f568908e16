"""mdl against GROMACS and OpenMM: `python -m benchmarks --help`."""
