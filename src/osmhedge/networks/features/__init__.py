"""The inputs of the networks: families of smooth functions of the log-returns, and where each starts."""
