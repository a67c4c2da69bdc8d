"""Reading books, markets and histories; writing tables."""
