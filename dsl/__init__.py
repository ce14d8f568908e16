"""The language: syntax, names, types, units and diagnostics."""
