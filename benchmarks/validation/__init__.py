"""A seeded draw of trades and markets, and their errors against independent references."""
