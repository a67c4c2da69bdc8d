"""MLflow: the run that is logged, and the model in it."""

from osmhedge.workflow.tracking.run import track

__all__ = ["track"]
