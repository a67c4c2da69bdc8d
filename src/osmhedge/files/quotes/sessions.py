"""The trading day in New York to which a moment belongs."""

from bisect import bisect_right
from datetime import date, datetime, time
from functools import lru_cache
from zoneinfo import ZoneInfo

from osmhedge.files.tables.values import Unreadable

_NEW_YORK = ZoneInfo("America/New_York")


def read_stamp(text: str) -> date:
    """The day of the quotes in a table that was saved at this time, in any language and time zone."""
    import dateparser  # It is slow to import.

    plain = text[:200].replace("−", "-").replace("@", "")
    if (moment := dateparser.parse(plain, settings={"STRICT_PARSING": True})) is None:
        raise Unreadable("expected a date, such as March 1, 2027 at 4:20 PM EST")
    return session(moment if ":" in plain else moment.date())


@lru_cache(maxsize=4096)
def session(moment: date) -> date:
    """The last trading day that had opened by `moment`. A day means its end; no zone means New York's."""
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, time.max)
    moment = moment if moment.tzinfo else moment.replace(tzinfo=_NEW_YORK)
    opens = _opens(moment.year)
    return opens[bisect_right(opens, moment) - 1].date()


@lru_cache(maxsize=64)
def _opens(year: int) -> list[datetime]:
    import exchange_calendars  # It is slow to import.

    calendar = exchange_calendars.get_calendar("XNYS", start=f"{year - 1}-12-01", end=f"{year + 1}-01-15")
    return [opening.to_pydatetime().astimezone(_NEW_YORK) for opening in calendar.opens]
