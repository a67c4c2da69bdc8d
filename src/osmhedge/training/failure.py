"""The error that ends a training run."""


class TrainingFailed(RuntimeError):
    """A loss was not finite. The message names the trade and the date."""
