"""Market dynamics, BSDE drivers, European formulas and calibration."""
