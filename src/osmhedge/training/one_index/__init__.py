"""The fitter for calls and puts on one log-normal index: placed units and one solve, many trades at once."""
