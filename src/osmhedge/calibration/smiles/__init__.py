"""A table of implied vols, and the local vol that fits it. None of it needs torch."""
