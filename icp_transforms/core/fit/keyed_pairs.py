"""Calibration rows with their groups."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fit.pairs import Pairs, concatenate
from icp_transforms.values.keys import rows_by_code

POOLED = ""  # the key of all rows together. No real key is empty.


class KeyedPairs(NamedTuple):
    """Rows of many groups in a few arrays, which are far cheaper to move than a few for each."""

    rows: Pairs
    codes: np.ndarray  # each row's index into the keys; empty if there are no groups
    keys: Sequence[str]

    @classmethod
    def join(cls, batches: Iterable["KeyedPairs"]) -> "KeyedPairs":
        """All the batches' rows, with codes into one list of their keys."""
        code_of_key: dict[str, int] = {}
        rows = []
        codes = []
        for batch in batches:
            new_codes = [code_of_key.setdefault(key, len(code_of_key)) for key in batch.keys]
            rows.append(batch.rows)
            codes.append(np.array(new_codes, np.int32)[batch.codes])
        return cls(concatenate(rows), np.concatenate(codes), list(code_of_key))

    def take(self, positions: np.ndarray) -> "KeyedPairs":
        """Some of the rows, with only the keys that they use."""
        if not self.keys:
            return self._replace(rows=self.rows.take(positions))
        used_codes, new_codes = np.unique(self.codes[positions], return_inverse=True)
        keys = [self.keys[code] for code in used_codes.tolist()]
        return KeyedPairs(self.rows.take(positions), new_codes.astype(np.int32), keys)

    def by_key(self) -> Iterator[tuple[str, Pairs]]:
        for code, positions in rows_by_code(self.codes):
            yield self.keys[code], self.rows.take(positions)

    def sizes(self) -> Counter[str]:
        """The number of rows in each group that has any, and in the pooled one."""
        sizes = Counter({POOLED: self.rows.size})
        for code, count in enumerate(np.bincount(self.codes).tolist()):
            if count:
                sizes[self.keys[code]] = count
        return sizes
