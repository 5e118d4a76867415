"""Finding the table in the first rows of a file: its separator, its header and where its data begin."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from jaxwf.io.cells import BLANK, NUMBER, TEXT, TIME, cell_kind, tidy
from jaxwf.io.units import is_bare_unit

Row = list[str]
SPACES, UNSPLIT = " ", "\x1f"  # the second is a separator that never occurs, for a single column
COMMENTS = ("#", "%", "//", "```")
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
        rows = [lines[0].split(separator)] if len(lines) == 1 else []
    if len(rows) == len(lines):
        return rows
    return [split_lines([line], separator)[0] for line in lines]  # a stray quote swallowed lines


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
            return row == [""] and len(self.example) == 1  # how pandas writes a missing value
        if is_comment(row) or any(
            _SUMMARY.fullmatch(cell.strip()) and cell not in self.example for cell in row
        ):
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
        if len(kinds) == 1 and kinds[0] == TEXT:
            cell = row[next(iter(self.kinds))].strip()
            return bool(re.fullmatch(r"\W?[\d.,]+ ?\S*|[^\s:]+ [\d]+[.,]\d+", cell))
        return kinds[0] != TEXT or kinds.count(NUMBER) > len(kinds) / 2


@dataclass(frozen=True)
class Layout:
    separator: str
    pattern: Pattern
    start: int  # the index of the first row of data
    header: list[Row]  # the names, then any rows of units
    groups: list[Row]  # rows of text right above the names
    sample: list[Row]  # the data among the first rows


def _pattern(rows: list[Row]) -> Pattern | None:
    weights: Counter[tuple[tuple[int, str], ...]] = Counter()
    examples = {}
    for row in rows:
        if not is_comment(row):
            kinds = tuple(item for item in enumerate(map(cell_kind, row)) if item[1] in (NUMBER, TIME))
            # A row that is mostly text, like "Exported,2024-01-31", says less than a row of values.
            weights[kinds] += len(kinds) ** 2
            examples[kinds] = row
    weights.pop((), None)
    if not weights:
        return None
    commonest = max(reversed(weights), key=weights.__getitem__)
    return Pattern(examples[commonest], dict(commonest))


def _labels(row: Row, pattern: Pattern, separator: str) -> Row:
    labels = [tidy(cell) for cell in row]
    if labels and labels[0] != "%" or separator == SPACES:
        labels[:1] = [label.lstrip("#%/ ") for label in labels[:1]]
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
        if pattern.fits(rows[index]):
            start = index
        elif filled_width(rows[index]):
            break
    first = rows[start]
    if len(first) > 1 and first == ["", *map(str, range(len(first) - 1))]:  # the default header of pandas
        start += 1

    above: list[Row] = []
    for row in reversed(rows[:start]):
        if not filled_width(row) or re.fullmatch(r"[-=_|+ ]{3,}|```\w*|sep=.?", "".join(row)):
            if above:
                break
            continue
        above.append(_labels(row, pattern, separator))
    last = max(pattern.kinds)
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
        if len(layout.pattern.example) > 1 or separator == UNSPLIT
    ]
    most = max((len(layout.sample) for layout in layouts), default=0)

    def merit(layout: Layout) -> tuple[bool, ...]:
        example = layout.pattern.example
        # A wrong separator leaves pieces such as "5;2", which are neither words nor values.
        debris = any(
            cell_kind(cell) == TEXT and re.search(r"^[^a-z]*\d[\s,;|]+[-+\d]", cell) for cell in example
        )
        clash = layout.separator == decimal and '"' not in text
        named = bool(layout.header)
        if layout.separator == UNSPLIT:  # any title would pass for the header of a single column
            named = named and decimal != "." and not lines[layout.start - 1].startswith(COMMENTS)
        return not debris, 2 * len(layout.sample) > most, not clash, named

    return max(layouts, key=merit, default=None)
