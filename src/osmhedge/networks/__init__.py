"""The networks that give a date's price, delta and gamma, and the features that they read."""
