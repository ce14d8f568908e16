"""Systems, files, and the engine that runs compiled kernels."""
