"""Looks at each input file before it is read: its format, its columns and how it spells values."""

import re
from collections import defaultdict
from collections.abc import Sequence

import pyarrow as pa

from icp_transforms.io.read.cells.conversion import Conversion
from icp_transforms.io.read.formats import reader_for
from icp_transforms.io.read.formats.base import Reader, Request
from icp_transforms.io.read.sources import Source, explained
from icp_transforms.io.read.splits import Split, settled
from icp_transforms.values import arrays
from icp_transforms.values.columns import find_column, missing_column
from icp_transforms.values.spellings.notation import NumberReader

_MOST_EXAMPLES = 100  # files that speak for all of their kind, which keeps planning linear
_DOTTED_DATE = re.compile(rb"(?<![\d.])\d\d?\.\d\d?\.\d\d(\d\d)?(?![\d.])")
_FIRST_BYTES = 1 << 14  # of a file, in which such a date is looked for


class FileInspector:
    """Looks at one file after another. The first to have a column says how its name is spelled.

    Attributes:
        columns: Each asked name that some file has, to that spelling.
        names: The names of all the files' columns, as keys, in the order in which they were met.
        has_usable_rows: Whether one was seen. There may be some that were not.
    """

    def __init__(
        self, request: Request, files: list[Source], *, numbers: Sequence[str], times: Sequence[str]
    ) -> None:
        self._request = request
        self._files = files
        self._numbers = numbers
        self._times = times
        self._partition_types = _partition_types(files)
        self.columns: dict[str, str] = {}
        self.names: dict[str, None] = {}
        self.has_usable_rows = False

    def inspect_all(self) -> list[Split]:
        """Each file that is not empty, whole, as one split."""
        return [split for split in map(self._inspect, self._files) if split is not None]

    def _inspect(self, file: Source) -> Split | None:
        in_folders = list(dict(file.partition))
        in_file = [name for name in self._request.required if not find_column(name, in_folders)]
        request = self._request._replace(required=tuple(in_file))
        with explained(file.path):
            file, head = file.peek()
            reader_type = reader_for(file.path, head, request.options.format)
            reader = reader_type.inspect(file, head, request)
        if not reader.names:
            return None
        partition = {
            name: pa.scalar(value, self._partition_types[name])
            for name, value in file.partition
            if not find_column(name, reader.names)
        }
        renames = self._find_asked_columns(file, reader, present=[*reader.names, *partition])
        if request.only_named:
            partition = {name: value for name, value in partition.items() if name in renames}
        conversion = self._conversion(reader, renames, head)
        split = Split(file, reader, renames, partition, conversion, only_named=request.only_named)
        self._learn_spellings(split, head)
        return split

    def _find_asked_columns(
        self, file: Source, reader: Reader, present: list[str]
    ) -> dict[str, str]:
        """Gives `Split.renames`, and notes the file's names."""
        renames = {}
        for name in self._request.names:
            spelling = find_column(name, present)
            if spelling:
                renames[spelling] = self.columns.setdefault(name, spelling)
            elif name in self._request.required:
                raise missing_column(name, present, file.path)
            elif reader.may_have_more_names and name in self._numbers:
                renames[name] = self.columns.setdefault(name, name)
        for name in present:
            self.names[renames.get(name, name)] = None
        return renames

    def _conversion(self, reader: Reader, renames: dict[str, str], head: bytes) -> Conversion:
        options = self._request.options
        numbers = self._as_in_tables(self._numbers, renames)
        times = self._as_in_tables(self._times, renames)
        point_is_usual = reader.delimiter == ","
        has_dotted_dates = not point_is_usual and bool(_DOTTED_DATE.search(head, 0, _FIRST_BYTES))
        declared = {renames.get(each.name): each.type for each in reader.schema or ()}
        return Conversion(
            numbers={
                name: NumberReader(
                    name, options.decimal, options.thousands, point_is_usual, has_dotted_dates
                )
                for name in numbers
            },
            times={name: options.time_reader(name) for name in times},
            keys=tuple(name for name in renames.values() if name not in numbers + times),
            is_typed=reader.schema is not None,
            has_spellings=not (
                all(arrays.is_numeric(declared.get(name, pa.null())) for name in numbers)
                and all(pa.types.is_temporal(declared.get(name, pa.null())) for name in times)
            ),
        )

    def _as_in_tables(self, asked: Sequence[str], renames: dict[str, str]) -> list[str]:
        """Those of the asked columns that the file has, by the names that its tables will have."""
        return [self.columns[name] for name in asked if self.columns.get(name) in renames.values()]

    def _learn_spellings(self, split: Split, head: bytes) -> None:
        """From the file's first rows, and from more for as long as those leave a doubt."""
        conversion = split.conversion
        if not conversion.has_spellings:
            self.has_usable_rows = True
            return
        for table in split.sample(conversion.readers, head):
            conversion.see(table)
            self.has_usable_rows = self.has_usable_rows or conversion.can_use(table)
        if not conversion.is_open:
            return
        for table in split.raw_tables(conversion.readers):
            conversion.see(table)
            if not conversion.is_open:
                return


def settle_spellings(whole_files: list[Split]) -> list[str]:
    """Gives what was assumed. A file that cannot settle a doubt goes by others of its kind."""
    files_of_kind: dict[tuple[object, ...], list[Split]] = defaultdict(list)
    for split in whole_files:
        kind = (type(split.reader), split.reader.delimiter, tuple(split.conversion.readers))
        files_of_kind[kind].append(split)
    note_on_topic: dict[str, str] = {}
    for splits in files_of_kind.values():
        examples = _best_examples(splits)
        for split in splits:
            notes = [split.reader.assumed]
            if examples:  # Otherwise no file of the kind has spellings.
                split.conversion.borrow(examples)
                notes += settled(split.conversion, split.path)
            for note in filter(None, notes):
                topic, _, _ = note.partition(", ")  # An example follows, and one is enough.
                note_on_topic.setdefault(topic, note)
    return list(note_on_topic.values())


def _best_examples(splits: list[Split]) -> list[Conversion]:
    """What the files that show most have shown, copied before any borrows from another."""
    conversions = [split.conversion for split in splits if split.conversion.has_spellings]
    conversions.sort(key=lambda conversion: -conversion.settled_columns)
    return [conversion.fresh_copy() for conversion in conversions[:_MOST_EXAMPLES]]


def _partition_types(files: list[Source]) -> dict[str, pa.DataType]:
    values_of = defaultdict(list)
    for file in files:
        for name, value in file.partition:
            values_of[name].append(value)
    return {name: pa.infer_type(values) for name, values in values_of.items()}
