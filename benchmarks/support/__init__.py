"""What the tests and the benchmarks share: sample trades and markets, and independent references."""
