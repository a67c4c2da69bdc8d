"""A book and its hedges, date by date along paths."""
