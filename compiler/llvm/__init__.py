"""The CPU target. This is the only package that imports llvmlite."""
