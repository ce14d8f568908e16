"""The typed kernel IR, which every target is printed from."""
