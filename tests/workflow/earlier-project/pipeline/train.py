"""The networks of every trade."""

from osmhedge.pipeline import main

if __name__ == "__main__":
    main("train")
