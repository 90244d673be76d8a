"""The names of categories that a baseline never had. They only go into an alert's message."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeAlias

Names: TypeAlias = Counter[tuple[str, str]]  # rows, by watched column and category
Unseen: TypeAlias = Mapping[int, Names]  # by record; most have none, and are left out

_MOST_NAMES = 32  # of a record, so that a column of ids cannot make its counts grow


def add_unseen(parts: Iterable[tuple[int, Names]]) -> Unseen:
    """Adds up the names of each record, and keeps its commonest."""
    totals: dict[int, Names] = {}
    for record, names in parts:
        totals.setdefault(record, Counter()).update(names)
    return {record: commonest(names, _MOST_NAMES) for record, names in totals.items()}


def commonest(names: Names, most: int) -> Names:
    """The commonest first, and by name among equals, so that the rows' order does not matter."""
    ranked = sorted(names, key=lambda name: (-names[name], name))
    return Counter({name: names[name] for name in ranked[:most]})


def unseen_as_lists(unseen: Unseen) -> list[list[object]]:
    """For JSON."""
    return [
        [record, column, category, rows]
        for record, names in unseen.items()
        for (column, category), rows in names.items()
    ]


def unseen_from_lists(lists: Iterable[tuple[int, str, str, int]]) -> Unseen:
    return add_unseen(
        (record, Counter({(column, category): rows})) for record, column, category, rows in lists
    )
