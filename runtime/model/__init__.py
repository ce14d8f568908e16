"""The neutral description of a simulation, which every reader produces."""
