"""The text by which a label finds its event. Saved state is keyed by it: keep its spelling."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.values.keys import joined_keys
from icp_transforms.values.rows import RowCheck, null_key_reason


def id_keys(check: RowCheck, names: Sequence[str]) -> pa.Array:
    """Each row's id, spelled as `group_key` spells it. A row that lacks a part is rejected.

    >>> rows = pa.table({"store": ["a|b", "c", None], "item": [7.0, 8.0, 9.0]})
    >>> id_keys(RowCheck(rows), ["store", "item"]).to_pylist()
    ['a\\\\|b|7', 'c|8', None]
    """
    keys = joined_keys([check.required(name) for name in names])
    if keys.null_count:
        check.reject(keys.is_null().to_numpy(zero_copy_only=False), null_key_reason(names))
    return keys


def with_times(keys: pa.Array, times: np.ndarray, has_time: np.ndarray) -> pa.Array:
    """Keys that agree only where the times, in microseconds, do too. A row without one has null.

    >>> with_times(pa.array(["a", "b"]), np.array([0, 0]), np.array([True, False])).to_pylist()
    ['a at 1970-01-01 00:00:00.000000', None]
    """
    # Rows share few times, and spelling one costs far more than looking it up.
    moments = pa.array(times, pa.timestamp("us"), mask=~has_time).dictionary_encode()
    spelled = moments.dictionary.cast(pa.string()).take(moments.indices)
    return pc.binary_join_element_wise(keys, spelled, " at ")
