"""Hedges that weigh the risk which a trade removes against its cost."""
