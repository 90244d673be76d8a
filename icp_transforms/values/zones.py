"""Converts between instants and the clock on the wall of a time zone.

Both are microseconds since 1970, in int64 arrays: an instant by UTC, and a *wall time* by that
clock. Arrow has the zones' rules. It is imported late, since `--help` must not wait for it.
"""

import difflib
import zoneinfo

import numpy as np

from icp_transforms.errors import IcpError
from icp_transforms.values.durations import DAY

# Beyond any event's time, and within the years that Arrow counts. A typo can be further off.
FURTHEST = 20_000 * 365 * DAY


def wall_times(instants: np.ndarray, zone: str | None) -> np.ndarray:
    """What the zone's clock shows at each instant. No zone is UTC."""
    if zone is None:
        return instants
    import pyarrow as pa
    import pyarrow.compute as pc

    zoned = pa.array(instants, pa.timestamp("us", zone))
    return pc.local_timestamp(zoned).cast(pa.int64()).to_numpy()


def instants_of(walls: np.ndarray, zone: str | None) -> np.ndarray:
    """When the zone's clock first reaches each wall time. No zone is UTC.

    So a time that comes twice in autumn is the first, and one that spring skips is the skip's end.
    """
    if zone is None:
        return walls
    import pyarrow as pa
    import pyarrow.compute as pc

    within = walls.clip(-FURTHEST, FURTHEST)
    naive = pa.array(within, pa.timestamp("us"))
    zoned = pc.assume_timezone(naive, zone, ambiguous="earliest", nonexistent="latest")
    return zoned.cast(pa.int64()).to_numpy() + (walls - within)


def zone_name(given: object) -> str:
    """The name of a zone that this machine knows, given as that name or as a `ZoneInfo`."""
    name = str(given)
    try:
        zoneinfo.ZoneInfo(name)
        wall_times(np.zeros(1, np.int64), name)
    except (KeyError, ValueError, OSError) as error:
        raise IcpError(_unknown_zone(name)) from error
    return name


def _unknown_zone(name: str) -> str:
    known = sorted(zoneinfo.available_timezones())
    if not known or name in known:
        return f"this machine has no rules for {name!r}: install its tzdata package"
    city = name.rpartition("/")[2].replace(" ", "_").lower()
    alike = [zone for zone in known if zone.rpartition("/")[2].lower() == city]
    alike += difflib.get_close_matches(name, known, n=1)
    example = alike[0] if alike else "Europe/London"
    return f"must name a time zone, such as {example}, not {name!r}"
