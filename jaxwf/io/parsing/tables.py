"""Tables in text files and workbooks, read in blocks so that only the wanted columns are kept.

A table goes through `rows` (lines to cells), `header` (which rows are names and which are data) and `columns`
(what each column is for). The harvest and channel readers take it from there.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path

import numpy as np

from jaxwf.io import limits
from jaxwf.io.parsing.cells import (
    BLANK,
    MARKERS,
    NUMBER,
    TEXT,
    TIME,
    NumberReader,
    cell_kind,
    evident_decimal,
)
from jaxwf.io.parsing.columns import Column
from jaxwf.io.parsing.files import check_lines, open_text
from jaxwf.io.parsing.header import Layout, filled_width, find_layout, is_comment, layout_with
from jaxwf.io.parsing.rows import SPACES, Row, sheet_lines, split_columns, split_rows, take_lines

CellReader = Callable[[Sequence[str], np.ndarray], np.ndarray]

_HEAD_ROWS = 400  # lines in which the header is sought, and at the end the notes
_BLOCK_CELLS = 40_000  # few enough to stay in the processor's cache
_NUMBER_STARTS = frozenset("0123456789+-.")
_DECLARED_MARKER = re.compile(
    r"(?:missing|no[ _]?(?:data|value)|fill[ _]?value)[^\d\n]*?[:= ](-?\d+\.?\d*) *$", re.I | re.M
)
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{]|-?[\d.]+\s*,))')
_NO_TABLE = "No rows of numbers were found. The file must hold a table, one sample a row."


class Table:
    """The columns of a table, and one pass over its rows."""

    def __init__(self, layout: Layout, head: list[str], rest: Iterator[str], decimal: str | None) -> None:
        self.layout, self._head, self._rest = layout, head, rest
        self._above = split_rows(head[: layout.start], layout.separator)
        self._remark: tuple[int, str] | None = None  # the first line of text after the data began
        self.preamble = "\n".join(map(" ".join, self._above))
        self.notes: list[str] = []
        self.is_short = len(head) < _HEAD_ROWS  # so that the columns' samples are all there is
        width = max([len(layout.pattern.example), *map(filled_width, layout.header)])
        self.columns = [self._column(index) for index in range(width)]
        self.numeric = [column for column in self.columns if column.kind == NUMBER]
        declared = "," if re.search(r"decimal ?point comma", self.preamble, re.I) else None
        self.decimal = decimal or evident_decimal([c for n in self.numeric for c in n.sample]) or declared
        # "Missing values: 12" more likely counts them, so a marker must be negative or all nines.
        stated = [
            text for text in _DECLARED_MARKER.findall(self.preamble) if re.match(r"-|999|32767|65535", text)
        ]
        self.markers = (*MARKERS, *map(float, stated))

    def _column(self, index: int) -> Column:
        def cells(rows: list[Row]) -> tuple[str, ...]:
            return tuple(row[index] for row in rows if index < len(row) and row[index].strip())

        layout = self.layout
        sample = cells(layout.sample)
        kinds = set(map(cell_kind, sample))
        kind = layout.pattern.kinds.get(index) or next((k for k in (NUMBER, TIME, TEXT) if k in kinds), BLANK)
        labels = cells(layout.header) or (("",) if layout.header else ())
        return Column(index, labels, cells(layout.groups), kind, sample)

    def number_reader(self, column: Column, real: bool = True) -> NumberReader:
        return NumberReader(str(column), self.decimal, self.layout.separator, real)

    def read(
        self, readers: Sequence[tuple[Column, CellReader]], unused: Sequence[Column], option: str
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The line number of each row of data, and what each reader makes of its column.

        The `unused` columns were passed over for being empty in the first rows, and so must stay empty.
        Otherwise the error asks for `option`.
        """
        numbers: list[np.ndarray] = []
        parts: list[list[np.ndarray]] = [[] for _ in readers]
        count = 0
        for lines, columns in self._blocks():
            count += len(lines) * len(readers)
            limits.check_limit(count, limits.MAX_VALUES, "values")
            numbers.append(lines)
            for column in unused:
                _check_empty(column, columns[column.index], lines, option)
            for part, (column, reader) in zip(parts, readers, strict=True):
                part.append(reader(columns[column.index], lines))
        return np.concatenate(numbers), [np.concatenate(parts.pop(0)) for _ in readers]

    def _blocks(self) -> Iterator[tuple[np.ndarray, Sequence[Sequence[str]]]]:
        """The line numbers and the columns of the data, a block at a time."""
        layout, width = self.layout, len(self.columns)
        size = max(_BLOCK_CELLS // width, _HEAD_ROWS)
        line, block = layout.start + 1, self._head[layout.start :] + take_lines(self._rest, size)
        while block:
            following = take_lines(self._rest, size)
            last = len(following) < size
            lines = np.arange(line, line + len(block), dtype=np.int32)
            columns = None if last else split_columns(block, layout.separator, len(layout.pattern.example))
            if not columns or {cell.lstrip()[:1] for cell in columns[layout.pattern.first]} - _NUMBER_STARTS:
                rows = split_rows(block, layout.separator)
                lines = lines[self._data_rows(rows, line, last)]
                columns = list(
                    map(list, zip_longest(*(rows[n] for n in (lines - line).tolist()), fillvalue=""))
                )
            if self._remark and lines.size and lines[-1] > self._remark[0]:
                raise ValueError(
                    "Line {}, {!r}, is not a row of data, yet data follow it. ".format(*self._remark)
                    + "Correct or remove that line."
                )
            if lines.size:
                yield lines, [*columns, *[[""] * lines.size] * (width - len(columns))]
            line, block = line + len(block), following
        if self._remark:
            self.notes.append("ignored the text below the data, from line {}: {!r}".format(*self._remark))

    def _data_rows(self, rows: list[Row], line: int, last: bool) -> np.ndarray:
        """Which rows are data. Only those that look odd, or lie where notes may begin, are examined."""
        pattern = self.layout.pattern
        anchor, usual = pattern.first, len(pattern.example)
        tail = len(rows) - _HEAD_ROWS * last
        keep = np.ones(len(rows), dtype=bool)
        for index, row in enumerate(rows):
            if index < tail and len(row) == usual and row[anchor][:1] in _NUMBER_STARTS:
                continue
            keep[index] = pattern.fit(row)
            if keep[index]:
                self._check_width(row, line + index)
            elif not self._remark and filled_width(row) and not is_comment(row) and row not in self._above:
                self._remark = line + index, " ".join(row).strip()[:60]
        return keep

    def _check_width(self, row: Row, line: int) -> None:
        """Refuse a row whose cells may be cut or shifted. One that only leaves its values out is fine."""
        width, kinds = len(self.columns), self.layout.pattern.kinds
        has_values = any(kind == NUMBER and index < len(row) for index, kind in kinds.items())
        if len(row) <= max(kinds) and has_values:
            raise ValueError(
                f"Line {line} has {len(row)} fields where the table has {width}; it may be cut short. "
                "Complete or remove that line, or give `decimal` if commas are decimal marks."
            )
        if filled_width(row) > width and not is_comment(row[width:]):
            cause = "a space" if self.layout.separator == SPACES else "the separator"
            raise ValueError(
                f"Line {line} has {filled_width(row)} fields where the table has {width}. "
                f"Quote a value that contains {cause}, or give `decimal` for decimal commas."
            )


def _check_empty(column: Column, cells: Sequence[str], lines: np.ndarray, option: str) -> None:
    for cell in dict.fromkeys(cells):
        if cell_kind(cell) in (NUMBER, TIME):
            raise ValueError(
                f"Line {lines[cells.index(cell)]} has a value in {column}, which began empty. "
                f"Say what to read with {option}."
            )


@contextmanager
def open_table(
    path: Path, kind: str, *, decimal: str | None, encoding: str | None, sheet: str | int | None
) -> Iterator[Table]:
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if kind == "xlsx":
        yield _sheet_table(path, sheet, decimal)
        return
    if sheet is not None:
        raise ValueError("The file is not a workbook. Leave `sheet` out.")
    check_lines(path, encoding)
    with open_text(path, encoding) as file:
        lines: list[str] = []
        for _ in range(8):  # look further only past a long preamble
            lines += take_lines(file, max(_HEAD_ROWS, len(lines)))
            if _JSON.match("".join(lines[:3])):
                raise ValueError(
                    "This JSON cannot be read as PVGIS JSON, whose hourly series are the only kind taken, "
                    "and only as a harvest. Save the numbers as CSV."
                )
            layout = find_layout(lines, decimal) if lines else None
            if len(lines) < _HEAD_ROWS or (layout and 4 * len(layout.sample) > len(lines)):
                break
        if layout is None:
            raise ValueError(_NO_TABLE)
        yield Table(layout, lines, file, decimal)


def _sheet_table(path: Path, wanted: str | int | None, decimal: str | None) -> Table:
    sheets, count = sheet_lines(path, wanted)
    layouts = {title: found for title in sheets if (found := layout_with(sheets[title][:_HEAD_ROWS], "\t"))}
    if len(layouts) != 1:
        several = f"Several sheets hold numbers: {list(layouts)}. Choose one with `sheet`."
        raise ValueError(several if layouts else _NO_TABLE)
    [(title, layout)] = layouts.items()
    table = Table(layout, sheets[title][:_HEAD_ROWS], iter(sheets[title][_HEAD_ROWS:]), decimal)
    table.notes += [f"read sheet {title!r}"] * (count > 1)
    return table
