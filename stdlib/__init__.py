"""The shipped .mdl library."""
