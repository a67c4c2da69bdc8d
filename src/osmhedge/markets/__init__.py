"""Market dynamics, their state spaces, BSDE drivers, and formulas for European options."""
