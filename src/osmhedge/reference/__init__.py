"""Exact solutions for tests, benchmarks and reports. The solver never calls them."""
