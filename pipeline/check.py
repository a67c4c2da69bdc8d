"""Record which code is installed, and stop if params.yaml has missed an edit of conf/."""

from osmhedge.pipeline import main

if __name__ == "__main__":
    main("check")
