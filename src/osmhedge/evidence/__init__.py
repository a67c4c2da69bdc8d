"""Independent checks of trained networks: bounds, error bars, corrections and warnings."""
