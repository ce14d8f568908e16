"""The loops that terms and integrators are placed in."""
