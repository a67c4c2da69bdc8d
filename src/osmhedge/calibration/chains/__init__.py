"""From option quotes to a market."""
