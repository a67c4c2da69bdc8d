"""The tables, the report and the MLflow run."""

from osmhedge.pipeline import main

if __name__ == "__main__":
    main("evaluate")
