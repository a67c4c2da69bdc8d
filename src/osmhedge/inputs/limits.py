"""The stated limits. Input past them is refused at once."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from osmhedge.inputs.errors import InputError

MAX_ASSETS = 500
MAX_TRADES = 10_000
MAX_INSTRUMENTS = 200_000
MAX_DATES = 10_000
"""The most exercise dates, grid steps or rebalancing dates."""
MAX_PATHS = 2**24
MAX_NAME_LENGTH = 200
MAX_MAGNITUDE = 1e15
"""The largest absolute value of any number."""
MIN_MATURITY = 1e-6
MAX_MATURITY = 100.0
MAX_VOL = 5.0
MAX_PILLARS = 1_000
"""The most points on a curve."""
MAX_QUOTES = 50_000
MAX_EXPIRIES = 100
"""The most expiries in one asset's table of implied vols, or in its option chains."""
MAX_DIVIDENDS = 1_200
"""The most discrete dividends of one asset."""
MAX_OBSERVATIONS = 360
"""The most observation dates of one note."""
MAX_LEVEL = 10.0
"""The highest level of a note, as a share of the initial fixing."""
MAX_STATUSES = 1_000
"""The most statuses, such as counts of missed coupons, that one trade can be in."""

STALE_DAYS = 5
"""A close or a curve that is older than this, as after a long weekend, does not stand in for today's."""

MAX_FILE_BYTES = 100 * 2**20
MAX_UNPACKED_BYTES = 500 * 2**20
"""The largest size of a workbook once it is unzipped."""
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000
MAX_YAML_BYTES = 10 * 2**20
MAX_YAML_DEPTH = 20
MAX_YAML_ALIASES = 2_000
MAX_YAML_VALUES = 500_000
"""The most values in a YAML file, with every alias expanded."""

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def machine_memory() -> int:
    """The bytes of memory of this machine, or of this container or SLURM job if that is less."""
    import psutil

    return min([psutil.virtual_memory().total, *_group_limits()])


def _group_limits() -> Iterator[int]:
    """The memory limits of this process's control group and of all above it, where SLURM sets the job's."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.is_file() else ():
        _, controllers, group = line.split(":", 2)
        # Version 2 has one tree, and names no controllers.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        leaf = Path(group.lstrip("/"))
        for folder in (leaf, *leaf.parents):
            with suppress(OSError, ValueError):  # Not the memory's tree, not mounted here, or "max".
                yield int((_GROUPS / controllers / folder / name).read_text())


def check_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse `work` whose estimated bytes exceed the machine's. `remedy` names the setting to lower."""
    memory = machine_memory()
    if needed > memory:
        raise InputError(
            f"{work} needs about {needed / 2**30:,.1f} GB of memory, "
            f"and this machine has {memory / 2**30:,.1f} GB. {remedy}"
        )
