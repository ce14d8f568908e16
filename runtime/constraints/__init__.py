"""Solvers that keep distances fixed."""
