"""Each strategy's PnL on each path."""

from osmhedge.pipeline import main

if __name__ == "__main__":
    main("hedge")
