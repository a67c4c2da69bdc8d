"""Where a hedge's PnL came from."""
