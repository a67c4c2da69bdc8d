"""Payoffs, the features that they offer to a network, and each trade's dates."""
