"""Constant pH: site definitions, the terms that they call for, and calibration."""
