"""The error that ends a training run."""


class TrainingFailed(RuntimeError):
    """A loss was not finite, or a price diverged. The message names the trade."""


class TrainingStopped(RuntimeError):
    """The user's callback or time limit ended a training before its last date."""
