"""From checked specs to machine code."""
