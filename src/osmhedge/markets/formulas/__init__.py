"""European options by formula, for use as hedges."""
