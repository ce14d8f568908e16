"""Runs tables of kernel calls on a team of threads."""
