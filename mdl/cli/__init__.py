"""The commands `mdl` and `mdlc`."""
