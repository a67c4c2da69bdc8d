"""Compose conf/ into params.yaml, as `dvc exp run` does."""

from osmhedge.pipeline import main

if __name__ == "__main__":
    main("params")
