"""Deals text keys into buckets. Saved state is keyed by them: keep them."""

import numpy as np
import pyarrow as pa

from icp_transforms.values.hashes import hash_keys


def bucket_of(keys: pa.Array | pa.ChunkedArray, count: int) -> np.ndarray:
    """Each key's bucket, from 0 to `count` - 1."""
    return (hash_keys(keys) % np.uint64(count)).astype(np.intp)
