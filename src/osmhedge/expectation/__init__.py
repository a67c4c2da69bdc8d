"""Discounted expectations of a later value, with their derivatives, and a trade's life along paths."""
