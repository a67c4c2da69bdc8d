"""Networks, the trained Pricer, its storage and its bounds."""
