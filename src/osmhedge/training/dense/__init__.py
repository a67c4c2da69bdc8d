"""The paper's recipe and its baselines: fully connected networks that learn a whole book by Adam."""
