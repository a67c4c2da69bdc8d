"""The fitter for any trade: features, one hidden layer, and damped Gauss-Newton steps, a date at a time."""
