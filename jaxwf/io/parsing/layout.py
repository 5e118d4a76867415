"""Finding the table in the first rows of a file: its separator, its header and where its data begin."""

import csv
import re
from collections import defaultdict
from dataclasses import dataclass

from jaxwf.io.parsing.cells import BLANK, NUMBER, TEXT, TIME, cell_kind, tidy
from jaxwf.io.parsing.units import is_bare_unit

Row = list[str]
SPACES, UNSPLIT = " ", "\x1f"  # the second is a separator that never occurs, for a single column
COMMENTS = ("#", "%", "//", "```")
_SPOILED = re.compile(r"\W?\d[\d.,]* ?\S*|[^\s:]+ \d+[.,]\d+")  # such as "~3", "3 mJ" or "about 3.5"
_SUMMARY = re.compile(r"(grand |sub)?totals?\b.*|sum(me)?:?|gesamt:?|average:?|mean:?", re.I)


def split_lines(lines: list[str], separator: str) -> list[Row]:
    """One row for each line."""
    if separator == SPACES:
        return [
            [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
            for line in lines
        ]
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        rows = [lines[0].split(separator)] if len(lines) == 1 else []  # a cell too long for the module
    if len(rows) == len(lines):
        if [""] in rows:  # a line of spaces is an empty row, unlike a pair of quotes
            return [[] if line.isspace() else row for line, row in zip(lines, rows, strict=True)]
        return rows
    return [split_lines([line], separator)[0] for line in lines]  # a stray quote swallowed lines


def split_columns(lines: list[str], separator: str, width: int) -> list[Row] | None:
    """The columns of lines that all have `width` unquoted cells, else None. Much faster than making rows."""
    text = "".join(lines)
    if '"' in text or "\0" in text:
        return None
    text = text.replace("\n", f"{separator}\0{separator}")  # the end of a line becomes a cell of its own
    cells = text.split() if separator == SPACES else text.split(separator)[:-1]
    if len(cells) != len(lines) * (width + 1) or cells[width :: width + 1].count("\0") != len(lines):
        return None
    return [cells[index :: width + 1] for index in range(width)]


def filled_width(row: Row) -> int:
    return next((index + 1 for index in reversed(range(len(row))) if row[index].strip()), 0)


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith(COMMENTS) and cell_kind(row[0]) == TEXT


@dataclass(frozen=True)
class Pattern:
    """The commonest kind of data row: an example, and which of its cells hold numbers or times."""

    example: Row
    kinds: dict[int, str]

    def fits(self, row: Row, strictly: bool = False) -> bool:
        """Whether a row is data. Unless `strictly`, one with a spoiled cell is, so that it gets reported."""
        if not filled_width(row):
            # A pair of quotes is how a missing value is written in a single column.
            return row == [""] and len(self.example) == 1 and not strictly
        summary = any(_SUMMARY.fullmatch(cell.strip()) and cell not in self.example for cell in row)
        if summary or is_comment(row):
            return False
        found = {index: cell_kind(row[index]) if index < len(row) else BLANK for index in self.kinds}
        kinds = list(found.values())
        times = [found[index] for index, kind in self.kinds.items() if kind == TIME]
        if strictly:
            return (
                TEXT not in kinds
                and set(kinds) != {BLANK}
                and set(times) <= {TIME}
                and (2 * len(row) > max(self.kinds))
            )
        if times:
            return times[0] == TIME
        if kinds[0] != TEXT or kinds.count(NUMBER) > len(kinds) / 2:
            return True
        return TEXT not in kinds[1:] and bool(_SPOILED.fullmatch(row[min(self.kinds)].strip()))


@dataclass(frozen=True)
class Layout:
    separator: str
    pattern: Pattern
    start: int  # the index of the first row of data
    header: list[Row]  # the names, then any rows of units
    groups: list[Row]  # rows of text right above the names
    sample: list[Row]  # the data among the first rows


def _pattern(rows: list[Row]) -> Pattern | None:
    alike = defaultdict(list)
    for row in rows:
        kinds = tuple(item for item in enumerate(map(cell_kind, row)) if item[1] in (NUMBER, TIME))
        if kinds and not is_comment(row):
            alike[kinds].append(row)
    if not alike:
        return None
    # The square lets a few rows of data outweigh many short rows of details above them.
    best = max(reversed(alike), key=lambda kinds: len(alike[kinds]) * len(kinds) ** 2)
    return Pattern(alike[best][(len(alike[best]) - 1) // 2], dict(best))


def _is_filler(row: Row) -> bool:
    """A rule, a row of dashes for "no unit", a code fence or a declared separator."""
    return bool(re.fullmatch(r"[-=_|+ ]+|```\w*|sep=.?", "".join(row)))


def _has_reading(row: Row, pattern: Pattern) -> bool:
    cells = [row[index] for index in pattern.kinds] if len(row) == len(pattern.example) else []
    return not is_comment(row) and any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in cells)


def _labels(row: Row, pattern: Pattern, separator: str) -> Row:
    labels = [tidy(cell) for cell in row]
    labels[0] = labels[0].lstrip("#%/ ")
    if separator != SPACES:
        return labels
    labels = list(filter(None, labels))
    if len(labels) > len(pattern.example):  # "power (mW)" is one name
        labels = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])*", " ".join(labels))
    times = [index for index, kind in pattern.kinds.items() if kind == TIME]
    if len(times) == 2 and len(labels) == len(pattern.example) - 1:  # one name over a date and a clock time
        labels.insert(times[1], "")
    return labels if len(labels) == len(pattern.example) else []


def find_layout(rows: list[Row], separator: str) -> Layout | None:
    pattern = _pattern(rows)
    if pattern is None:
        return None
    start = next((index for index, row in enumerate(rows) if pattern.fits(row, strictly=True)), None)
    if start is None:
        return None
    for index in reversed(range(start)):
        if _is_filler(rows[index]):
            continue
        if pattern.fits(rows[index]):
            start = index
        elif filled_width(rows[index]):
            if index == start - 1 and _has_reading(rows[index], pattern):
                start = index  # not a header, so it gets reported instead of skipped
            break
    first = rows[start]
    if (
        len(first) > 1
        and first[1:] == list(map(str, range(len(first) - 1)))
        and cell_kind(first[0]) != NUMBER
    ):
        start += 1  # columns numbered by pandas, beside its index

    last = max(pattern.kinds)
    above: list[Row] = []
    for row in reversed(rows[:start]):
        if not filled_width(row) or _is_filler(row):
            if above:
                break
            continue
        labels = _labels(row, pattern, separator)
        if above or not is_comment(row) or filled_width(labels) > last:
            above.append(labels)
    depth = 1
    while (
        depth < len(above) and any(map(is_bare_unit, above[depth - 1])) and filled_width(above[depth]) > last
    ):
        depth += 1
    header = above[:depth][::-1]
    if not header or max(map(filled_width, header)) <= last:
        header = []
    groups = [row for row in above[depth : depth + 3] if header and NUMBER not in map(cell_kind, row)]
    return Layout(separator, pattern, start, header, groups, list(filter(pattern.fits, rows[start:])))


def _is_table(layout: Layout) -> bool:
    """Whether the separator splits the rows at all, and into more than the words of a sentence."""
    example = layout.pattern.example
    sentence = layout.separator == SPACES and 2 * len(layout.pattern.kinds) < len(example)
    return len(example) > 1 and not (sentence and not layout.header)


def _clean_rows(layout: Layout) -> int:
    return sum(layout.pattern.fits(row, strictly=True) for row in layout.sample)


def find_text_layout(lines: list[str], decimal: str | None) -> Layout | None:
    """The layout under the separator that the file declares, or else the one that explains it best."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0], re.I):
        layout = find_layout(split_lines(lines, declared[1]), declared[1])
        if layout and len(layout.pattern.example) > 1:
            return layout
    text = "".join(lines)
    layouts = [
        layout
        for separator in ("\t", ";", ",", "|", SPACES, UNSPLIT)
        if separator in text or separator == UNSPLIT
        if (layout := find_layout(split_lines(lines, separator), separator))
        if separator == UNSPLIT or _is_table(layout)
    ]
    most = max(map(_clean_rows, layouts), default=0)

    def merit(layout: Layout) -> tuple[bool, ...]:
        example = layout.pattern.example
        # A wrong separator leaves pieces such as "5;2", which are neither words nor values.
        debris = any(
            cell_kind(cell) == TEXT and re.search(r"^[^a-z]*\d[\s,;|]+[-+\d]", cell) for cell in example
        )
        clash = layout.separator == decimal and '"' not in text
        named = bool(layout.header)
        if layout.separator == UNSPLIT:  # any title would pass for the header of a single column
            above = "".join(lines[: layout.start]).rstrip().rpartition("\n")[2]
            named = named and decimal != "." and not above.startswith(COMMENTS) and "," not in above
        return not debris, 2 * _clean_rows(layout) > most, not clash, named

    return max(layouts, key=merit, default=None)
