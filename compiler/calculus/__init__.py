"""Derivatives. This is the only package that imports SymPy."""
