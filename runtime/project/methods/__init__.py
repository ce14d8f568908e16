"""The sections of an mdl.toml that each switch on one method."""
