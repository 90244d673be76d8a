"""Words that summaries and messages share."""

from collections.abc import Mapping

START_AFRESH = "To start afresh, name a new `state`."
EQUAL_ROWS_NOTE = "Rows with the same time, group, prediction and label count as one: see `id`"

_REASONS_SHOWN = 3


def counted(count: float, noun: str, *, ending: str = "s") -> str:
    """
    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    if count == 1:
        return f"1 {noun}"
    return f"{count:,.15g} {noun}{ending}"


def commonest_reasons(rows_of: Mapping[str, int]) -> str:
    """The few reasons with the most rows, each with its count.

    >>> commonest_reasons({"null": 5, "NaN": 4, "empty": 3, "text": 2, "late": 1})
    'null (5); NaN (4); empty (3); other reasons (3)'
    """
    ranked = sorted(rows_of, key=lambda reason: (-rows_of[reason], reason))
    parts = [f"{reason} ({rows_of[reason]:,})" for reason in ranked[:_REASONS_SHOWN]]
    other_rows = sum(rows_of[reason] for reason in ranked[_REASONS_SHOWN:])
    if other_rows:
        parts.append(f"other reasons ({other_rows:,})")
    return "; ".join(parts)
