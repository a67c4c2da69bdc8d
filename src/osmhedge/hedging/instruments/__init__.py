"""The options that a hedge may hold."""
