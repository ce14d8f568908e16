"""Tests compiled terms against the specs that they came from."""
