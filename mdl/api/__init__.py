"""The public Python API, which is imported from `mdl` itself."""
