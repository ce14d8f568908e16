"""From an mdl.toml, or from file flags, to a system and its settings."""
