"""What makes a command's process quick to start and to end."""

import atexit
import gc
import os


def prepare_process() -> None:
    # Libraries size their thread pools as they are imported, and work here is shared out by process.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Walking the libraries' objects would take a fifth of their import time, and a second at the end.
    gc.set_threshold(100_000)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
