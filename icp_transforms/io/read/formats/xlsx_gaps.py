"""Closes the gaps in a sheet whose few cells lie far apart.

The workbook library holds the whole rectangle around a sheet's cells in memory, so one stray note
in the last row would cost it a gigabyte. Empty rows and columns mean nothing to a job.
"""

import io
import re
import zipfile
from collections.abc import Iterable
from itertools import count, product
from string import ascii_uppercase

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_HEAD_BYTES = 4096  # of a sheet, in which it declares its extent
_LAST_CELL = re.compile(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]{1,3})(\d+)"')
_CELLS_THAT_COST_LITTLE = 1_000_000
# The attribute that places a row, a cell or a merged range: the text before its value, and that.
_PLACE = re.compile(rb'(<(?:\w+:)?(?:row|c|mergeCell)\b[^<>]*? (?:r|ref)=")([A-Z\d:]+)')
_COORDINATE = re.compile(rb"[A-Z]+|\d+")


def without_gaps(workbook: bytes) -> bytes:
    """The workbook, in which sparse sheets have lost their unused rows and columns."""
    if not zipfile.is_zipfile(io.BytesIO(workbook)):
        return workbook
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        sparse = {part.filename for part in archive.infolist() if _is_sparse(archive, part)}
        if not sparse:
            return workbook
        rewritten = io.BytesIO()
        with zipfile.ZipFile(rewritten, "w") as new_archive:
            for name in archive.namelist():
                content = archive.read(name)
                new_archive.writestr(name, _closed_up(content) if name in sparse else content)
    return rewritten.getvalue()


def _is_sparse(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> bool:
    """Whether it is a sheet whose rectangle has more cells than its XML has bytes."""
    if not _SHEET.fullmatch(part.filename):
        return False
    with archive.open(part) as sheet:
        last_cell = _LAST_CELL.search(sheet.read(_HEAD_BYTES))
    if not last_cell:
        return False
    letters, row = last_cell.groups()
    columns = 0
    for letter in letters.decode():
        columns = len(ascii_uppercase) * columns + ascii_uppercase.index(letter) + 1
    return columns * int(row) > max(part.file_size, _CELLS_THAT_COST_LITTLE)


def _closed_up(sheet: bytes) -> bytes:
    """Numbers the rows and letters the columns that are in use afresh, in their order."""
    places = b" ".join(place for _, place in _PLACE.findall(sheet))
    used = sorted(set(_COORDINATE.findall(places)), key=lambda each: (len(each), each))
    rows = filter(bytes.isdigit, used)
    columns = filter(bytes.isalpha, used)
    moved = {row: b"%d" % number for number, row in enumerate(rows, 1)}
    moved |= zip(columns, _column_letters(), strict=False)

    def move(attribute: re.Match[bytes]) -> bytes:
        before, place = attribute.groups()
        return before + _COORDINATE.sub(lambda found: moved[found[0]], place)

    return _PLACE.sub(move, sheet)


def _column_letters() -> Iterable[bytes]:
    """A to Z, then AA, AB and so on."""
    for length in count(1):
        for letters in product(ascii_uppercase, repeat=length):
            yield "".join(letters).encode()
