"""Calls and puts on one log-normal index, many at once.

A row of each tensor is one trade at one date, and nothing passes between rows. A point is the index's
log-return u, and its level is exp(u).
"""
