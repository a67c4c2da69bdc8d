"""MLflow: the run that is logged, and the model in it."""
