"""Paths on which the model is wrong: another market, a history, and stresses."""
