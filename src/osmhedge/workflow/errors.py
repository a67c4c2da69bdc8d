"""How a command ends when it cannot finish."""

import sys
from collections.abc import Callable

from osmhedge.inputs.errors import InputError
from osmhedge.training.failure import TrainingFailed, TrainingStopped

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class RunFailed(RuntimeError):
    """Good input could not be worked through. The message says what to do."""


def exit_status(command: Callable[[], object]) -> int:
    """Run a command. What a user can mend gets a message and no traceback."""
    try:
        command()
    except InputError as error:
        return _say(str(error), BAD_INPUT)
    except (RunFailed, TrainingFailed, TrainingStopped) as error:
        return _say(str(error), FAILED)
    except (OSError, MemoryError) as error:
        return _say(f"The command could not finish: {str(error) or 'out of memory'}", FAILED)
    except KeyboardInterrupt:
        return _say("\nInterrupted. The same command goes on from what the cache holds.", INTERRUPTED)
    return 0


def _say(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status
