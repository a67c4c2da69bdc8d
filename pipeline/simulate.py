"""The states on which each trade is trained, and the backtest's market paths."""

from osmhedge.pipeline import main

if __name__ == "__main__":
    main("simulate")
