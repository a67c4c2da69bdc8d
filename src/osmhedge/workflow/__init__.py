"""The config schema, the four stages, MLflow tracking and parallel execution."""
