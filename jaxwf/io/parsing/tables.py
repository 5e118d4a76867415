"""Tables in text files and workbooks, read in blocks so that only the wanted columns are kept."""

import datetime
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from jaxwf.io import limits
from jaxwf.io.parsing.cells import NUMBER, TEXT, TIME, NumberReader, cell_kind, evident_decimal, tidy
from jaxwf.io.parsing.files import check_lines, open_text, parsing
from jaxwf.io.parsing.layout import (
    SPACES,
    Layout,
    Row,
    filled_width,
    find_layout,
    find_text_layout,
    is_comment,
    split_columns,
    split_lines,
)
from jaxwf.io.parsing.units import BRACKETS, stated_unit

CellReader = Callable[[Sequence[str], np.ndarray], np.ndarray]

_HEAD_ROWS = 400
_BLOCK_CELLS = 40_000
_NUMBER_STARTS = frozenset("0123456789+-.")
_INDEX = re.compile(
    r"|unnamed.*|index|idx|id|row|no\.?|nr\.?|n|i"
    r"|(time[ _]?)?(slot|sample|packet|step|record|frame)([ _]?(index|number|id|no\.?))?",
    re.I,
)
_TIME = re.compile(
    r"(?<![a-z])(time|timestamp|date|datetime|elapsed|epoch|unix|uptime|zeit|datum)(?![a-z])"
    r"|^(t|ts|millis|micros|ms|secs?|seconds|minutes|hours?|days)$|^t[ _/]*[(\[]?([mnuμ]?s|sec|min|h)[)\]]?$",
    re.I,
)


@dataclass(frozen=True)
class Column:
    index: int
    labels: tuple[str, ...] = ()  # its name, then what stands under the name
    groups: tuple[str, ...] = ()  # what stands over the name
    kind: str = NUMBER
    sample: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return " ".join(self.labels)

    @property
    def unit(self) -> str | None:
        return next(filter(None, map(stated_unit, reversed(self.labels))), None)

    @property
    def is_time(self) -> bool:
        named = any(_TIME.search(label) for label in self.labels) and not self.unit
        return self.kind == TIME or (named and self.kind == NUMBER)

    @property
    def is_index(self) -> bool:
        return bool(self.labels and _INDEX.fullmatch(self.labels[0]) and not self.unit)

    def __str__(self) -> str:
        return f"column {self.name[:80]!r}" if self.name else f"column {self.index}"


def list_columns(columns: Sequence[Column]) -> str:
    shown = [
        f"{column.index} {column.name[:80]!r}" if column.name else str(column.index) for column in columns
    ]
    return ", ".join(shown[:24]) + (f" and {len(shown) - 24} more" if len(shown) > 24 else "")


def find_column(columns: Sequence[Column], wanted: str | int, option: str) -> Column:
    """The column with this name, exactly or else loosely, or at this position from 0."""
    if isinstance(wanted, str):

        def words(text: str) -> str:
            return " ".join(re.findall(r"[^\W_]+", tidy(text).casefold()))

        def without_unit(text: str) -> str:
            return words(BRACKETS.sub("", text.removesuffix(stated_unit(text) or "")))

        def without_last_bracket(text: str) -> str:
            return words(re.sub(BRACKETS.pattern + "$", "", text))

        searches: list[tuple[Callable[[str], str], str]] = [(tidy, tidy(wanted))]
        searches += [(form, words(wanted)) for form in (words, without_last_bracket, without_unit)]
        for form, key in searches:
            found = [c for c in columns if key and key in map(form, (c.name, *c.labels, *c.groups))]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(
                    f"`{option}` {wanted!r} fits several columns: {list_columns(found)}. Give its number."
                )
    if re.fullmatch(r"-?\d+", str(wanted)) and -len(columns) <= int(wanted) < len(columns):
        return columns[int(wanted)]
    garbled = any(not column.name.isascii() for column in columns)
    raise ValueError(
        f"`{option}` {wanted!r} is not in the file. Give a name or a number from: {list_columns(columns)}."
        + (" If these names look garbled, give `encoding`." if garbled else "")
    )


class Table:
    """The columns of a table, and one pass over its rows."""

    def __init__(
        self, layout: Layout, head: list[Any], take: Callable[[int], list[Any]], decimal: str | None
    ) -> None:
        """`head` holds the first lines of text, or the first rows of a sheet, and `take` fetches more."""
        self.layout, self._head, self._take = layout, head, take
        self._is_text = isinstance(head[0], str)
        self._above = self._rows(head[: layout.start])
        self._remark: tuple[int, str] | None = None  # the first line of text after the data began
        self.preamble = "\n".join(map(" ".join, self._above))
        self.notes: list[str] = []
        width = max([len(layout.pattern.example), *map(filled_width, layout.header)])
        self.columns = [self._column(index) for index in range(width)]
        numbers = [cell for column in self.columns if column.kind == NUMBER for cell in column.sample]
        declared = re.search(r"decimal ?point comma", self.preamble, re.I)
        self.decimal = decimal or evident_decimal(numbers) or (declared and ",")

    def _column(self, index: int) -> Column:
        def cells(rows: list[Row]) -> tuple[str, ...]:
            return tuple(row[index] for row in rows if index < len(row) and row[index].strip())

        layout = self.layout
        sample = cells(layout.sample)
        kinds = set(map(cell_kind, sample))
        kind = layout.pattern.kinds.get(index) or next(
            (k for k in (NUMBER, TIME, TEXT) if k in kinds), NUMBER
        )
        labels = cells(layout.header) or (("",) if layout.header else ())
        return Column(index, labels, cells(layout.groups), kind, sample)

    @property
    def numeric(self) -> list[Column]:
        """The columns of numbers, without the empty one that a trailing separator makes."""
        return [c for c in self.columns if c.kind == NUMBER and (c.sample or c.name)]

    def number_reader(self, column: Column) -> NumberReader:
        return NumberReader(str(column), self.decimal, self.layout.separator)

    def read(self, readers: Sequence[tuple[Column, CellReader]]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The line number of each row of data, and what each reader makes of its column."""
        numbers: list[np.ndarray] = []
        parts: list[list[np.ndarray]] = [[] for _ in readers]
        count = 0
        for lines, columns in self._blocks():
            count += len(lines) * len(readers)
            limits.check_limit(count, limits.MAX_VALUES, "values")
            numbers.append(lines)
            for part, (column, reader) in zip(parts, readers, strict=True):
                part.append(reader(columns[column.index], lines))
        if not numbers:
            raise ValueError("The table has no rows of data. Export it again.")
        return np.concatenate(numbers), [np.concatenate(parts.pop(0)) for _ in readers]

    def _blocks(self) -> Iterator[tuple[np.ndarray, Sequence[Sequence[str]]]]:
        """The line numbers and the columns of the data, a block at a time."""
        layout, width = self.layout, len(self.columns)
        size = max(_BLOCK_CELLS // width, _HEAD_ROWS)
        line, block = layout.start + 1, self._head[layout.start :] + self._take(size)
        while block:
            following = self._take(size)
            last = len(following) < size
            lines = np.arange(line, line + len(block), dtype=np.int32)
            columns = None if last else self._plain_columns(block)
            if columns is None:
                rows = self._rows(block)
                lines = lines[self._data_rows(rows, line, last)]
                columns = list(zip_longest(*(rows[index] for index in (lines - line).tolist()), fillvalue=""))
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

    def _rows(self, block: list[Any]) -> list[Row]:
        return split_lines(block, self.layout.separator) if self._is_text else block

    def _plain_columns(self, block: list[Any]) -> Sequence[Sequence[str]] | None:
        """The columns of a block of text in which every line is plainly data."""
        pattern = self.layout.pattern
        columns = self._is_text and split_columns(block, self.layout.separator, len(pattern.example))
        if columns and {cell[:1] for cell in columns[min(pattern.kinds)]} <= _NUMBER_STARTS:
            return columns
        return None

    def _data_rows(self, rows: list[Row], line: int, last: bool) -> np.ndarray:
        """Which rows are data. Only those that look odd, or lie where notes may begin, are examined."""
        pattern = self.layout.pattern
        anchor, usual = min(pattern.kinds), len(pattern.example)
        tail = len(rows) - _HEAD_ROWS * last
        keep = np.ones(len(rows), dtype=bool)
        for index, row in enumerate(rows):
            if index < tail and len(row) == usual and row[anchor][:1] in _NUMBER_STARTS:
                continue
            if pattern.fits(row):
                self._check_width(row, line + index)
                continue
            keep[index] = False
            if not self._remark and filled_width(row) and not is_comment(row) and row not in self._above:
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
                f"Put quotes around a value that contains {cause}, or give `decimal` for decimal commas."
            )


@contextmanager
def open_table(
    path: Path, kind: str, *, decimal: str | None, encoding: str | None, sheet: str | int | None
) -> Iterator[Table]:
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if kind == "xlsx":
        import openpyxl

        # openpyxl warns of styles and extensions that it drops, none of which holds data.
        with path.open("rb") as binary, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            with parsing("a workbook"):
                book = openpyxl.load_workbook(binary, read_only=True, data_only=True)
            with closing(book):
                yield _sheet_table(book.worksheets, sheet, decimal)
        return
    if sheet is not None:
        raise ValueError("The file is not a workbook. Leave `sheet` out.")
    check_lines(path, encoding)
    with open_text(path, encoding) as file:
        lines: list[str] = []
        for _ in range(8):  # look further only past a long preamble
            lines += islice(file, max(_HEAD_ROWS, len(lines)))
            layout = find_text_layout(lines, decimal) if lines else None
            if len(lines) < _HEAD_ROWS or (layout and 4 * len(layout.sample) > len(lines)):
                break
        if layout is None:
            raise ValueError("No rows of numbers were found. The file must hold a table, one sample a row.")
        yield Table(layout, lines, lambda count: list(islice(file, count)), decimal)


def _sheet_table(sheets: list[Any], wanted: str | int | None, decimal: str | None) -> Table:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        by_name = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        by_number = [sheet for index, sheet in enumerate(sheets) if str(index) == str(wanted)]
        sheets = by_name if by_name and isinstance(wanted, str) else by_number
        if not sheets:
            raise ValueError(f"`sheet` {wanted!r} is not in the workbook. Give one of {titles}.")
    tables = {sheet.title: table for sheet in sheets if (table := _table_in(sheet, decimal))}
    if not tables:
        raise ValueError("No rows of numbers were found. The sheet must hold a table, one sample a row.")
    if len(tables) > 1:
        raise ValueError(f"Several sheets hold numbers: {list(tables)}. Choose one with `sheet`.")
    [(title, table)] = tables.items()
    if len(titles) > 1:
        table.notes.append(f"read sheet {title!r}")
    return table


def _table_in(sheet: Any, decimal: str | None) -> Table | None:
    sheet.reset_dimensions()  # some programs record a wrong extent, which would cut the table short
    source = sheet.iter_rows(values_only=True)
    width = 0

    def take(count: int) -> list[Row]:
        nonlocal width
        with parsing("a workbook"):
            rows = [list(map(_cell_text, row)) for row in islice(source, count)]
        width = width or max(map(filled_width, rows), default=0)
        return [row + [""] * (width - len(row)) if any(row) else [] for row in rows]

    head = take(_HEAD_ROWS)
    layout = find_layout(head, "\t")
    return Table(layout, head, take, decimal) if layout else None


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return np.format_float_scientific(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
