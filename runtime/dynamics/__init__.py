"""Moves a system through time."""
