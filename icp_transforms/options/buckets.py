"""The options that say how the stateful steps of a stream divide their work."""

from typing import Annotated

from icp_transforms.options.base import Options, option
from icp_transforms.options.kinds import Duration, whole_number
from icp_transforms.options.reading import TimeZone
from icp_transforms.values.schedule import Schedule

_MOST_BUCKETS = 4096


class BucketCount(Options):
    """Ids and groups are hashed into buckets, and one worker at a time handles a bucket."""

    buckets: Annotated[int, whole_number(1, _MOST_BUCKETS)] | None = option(
        None, "the most workers that share a stream's label join (16) or its windows (8)", "N"
    )


class JoinPace(BucketCount, TimeZone):
    """Those of `JoinLabels` and `AdaptIntervals` that change a stream's speed, not its results."""

    window: Duration | None = option(
        None, "how often the windows that follow the join end", "LENGTH"
    )

    def windows(self) -> Schedule | None:
        return Schedule.of(self.window, zone=self.time_zone) if self.window else None
