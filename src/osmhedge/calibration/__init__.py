"""Fitting a market to data: to a history of closes, to option chains, and to tables of implied vols."""
