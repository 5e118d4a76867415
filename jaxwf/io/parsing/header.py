"""Finding the table in the first lines of a file: its separator, its header and where its data begin."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import takewhile

from jaxwf.io.parsing.cells import BLANK, NUMBER, TEXT, TIME, cell_kind, tidy
from jaxwf.io.parsing.rows import CONTINUED, SPACES, UNSPLIT, Row, split_rows
from jaxwf.io.parsing.units import is_bare_unit

_COMMENTS = ("#", "%", "//", "```")
_FILLER = re.compile(r"[-=_|+ ]+|```\w*|sep=.?")  # a rule, dashes for "no unit", a fence, a declaration
_SPOILED = re.compile(r"\W?\d[\d.,]* ?\S*|[^\s:]+ \d+[.,]\d+")  # such as "~3", "3 mJ" or "about 3.5"
_SUMMARY = re.compile(r"(grand |sub)?totals?\b.*|sum(me)?:?|gesamt:?|average:?|mean:?", re.I)
OTHER, SPOILED, CLEAN = range(3)  # a spoiled row counts as data, so that it is reported and not skipped


def filled_width(row: Row) -> int:
    return next((index + 1 for index in reversed(range(len(row))) if row[index].strip()), 0)


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith(_COMMENTS) and (row[0] == "#" or cell_kind(row[0]) == TEXT)


@dataclass(frozen=True)
class Pattern:
    """The commonest kind of data row: an example, and which of its cells hold numbers or times."""

    example: Row
    kinds: dict[int, str]

    def fit(self, row: Row) -> int:
        """Whether a row is `CLEAN` data, `SPOILED` data, or something `OTHER`."""
        if not filled_width(row):  # a pair of quotes is how a missing value is written in a single column
            return SPOILED if row == [""] and len(self.example) == 1 else OTHER
        if is_comment(row) or any(_SUMMARY.fullmatch(cell) and cell not in self.example for cell in row):
            return OTHER
        found = [cell_kind(row[index]) if index < len(row) else BLANK for index in self.kinds]
        times = [kind for kind, usual in zip(found, self.kinds.values(), strict=True) if usual == TIME]
        values = [kind for kind in found if kind != BLANK]
        if values and TEXT not in values and set(times) <= {TIME} and 2 * len(row) > max(self.kinds):
            return CLEAN
        if times:
            return SPOILED if times[0] == TIME else OTHER
        if values[:1] != [TEXT] or 2 * found.count(NUMBER) > len(found):
            return SPOILED
        return SPOILED if TEXT not in found[1:] and _SPOILED.fullmatch(row[min(self.kinds)]) else OTHER


@dataclass(frozen=True)
class Layout:
    separator: str
    pattern: Pattern
    start: int  # the index of the first line of data
    header: list[Row]  # the names, then any rows of units
    groups: list[Row]  # rows of text right above the names
    sample: list[Row]  # the data among the first rows

    @property
    def clean_rows(self) -> int:
        return list(map(self.pattern.fit, self.sample)).count(CLEAN)


def _pattern(rows: list[Row]) -> Pattern | None:
    alike = defaultdict(list)
    for row in rows:
        kinds = tuple(item for item in enumerate(map(cell_kind, row)) if item[1] in (NUMBER, TIME))
        if kinds and not is_comment(row):
            alike[kinds].append(row)
    # The square lets a few rows of data outweigh many short rows of details above them.
    best = max(reversed(alike), key=lambda kinds: len(alike[kinds]) * len(kinds) ** 2, default=None)
    return Pattern(alike[best][(len(alike[best]) - 1) // 2], dict(best)) if best else None


def _first_data_row(rows: list[Row], fits: list[int], pattern: Pattern) -> int:
    """The first clean row, or the first of the spoiled ones right above it."""
    start = fits.index(CLEAN)
    for index in reversed(range(start)):
        row = rows[index]
        if _FILLER.fullmatch("".join(row)) or not (fits[index] or filled_width(row)):
            continue
        if not fits[index]:  # a header has no fraction where the data have their values
            beside = index == start - 1 and len(row) == len(pattern.example) and not is_comment(row)
            reading = beside and any(re.fullmatch(r"-?\d+[.,]\d+", row[k]) for k in pattern.kinds)
            return index if reading else start
        start = index
    return start


def _counts(cells: list[str]) -> bool:
    """Whether the cells count from 0 or from 1."""
    return len(cells) > 2 and any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def _names_by_number(row: Row, below: list[Row], pattern: Pattern) -> bool:
    """Whether a row like `slot,2,1` or `,0,1` is a header: whole numbers beside the name of an index."""
    first, *rest = (row[index] if index < len(row) else "" for index in pattern.kinds)
    numbers = sorted(int(cell) for cell in rest if cell.isdecimal())
    if not numbers or len(set(numbers)) < sum(cell_kind(cell) != TEXT for cell in rest):
        return False
    if first:
        return cell_kind(first) == TEXT and not _SPOILED.fullmatch(first)
    # Without a name this could be a missing value, so both the columns and the rows must be numbered.
    index = [float(cell) for r in below if re.fullmatch(r"\d+(\.\d*(e\S+)?)?", cell := r[min(pattern.kinds)])]
    numbered = numbers[-1] <= len(rest) and (numbers[0] == 0 or index[:2] in ([0, 1], [1, 2]))
    return numbered and len(index) == len(below) and index == sorted(set(index))


def _labels(row: Row, pattern: Pattern, separator: str) -> Row:
    labels = [tidy(cell) for cell in row]
    labels[0] = labels[0].lstrip("#%/ ")
    if separator != SPACES:
        return labels
    if row[0] and not labels[0]:
        del labels[0]
    if len(labels) > len(pattern.example):  # "power (mW)" is one name
        labels = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])*", " ".join(labels))
    times = [index for index, kind in pattern.kinds.items() if kind == TIME]
    if len(times) == 2 and len(labels) == len(pattern.example) - 1:  # one name over a date and a clock time
        labels.insert(times[1], "")
    return labels if len(labels) == len(pattern.example) else []


def _header(rows: list[Row], pattern: Pattern, separator: str, last: int) -> tuple[list[Row], list[Row]]:
    """Of the rows above the data: the names, up to column `last`, with any units; and the text over them."""

    def is_text(row: Row) -> bool:
        return bool(filled_width(row)) and not _FILLER.fullmatch("".join(row))

    rows = [row for row in rows if row is not CONTINUED]
    while rows and not (
        is_text(row := rows[-1])
        and (not is_comment(row) or filled_width(_labels(row, pattern, separator)) > last)
    ):
        rows.pop()
    above = [_labels(row, pattern, separator) for row in takewhile(is_text, reversed(rows))]
    depth = 1
    while (
        depth < len(above) and any(map(is_bare_unit, above[depth - 1])) and filled_width(above[depth]) > last
    ):
        depth += 1
    if max(map(filled_width, above[:depth]), default=0) <= last:
        return [], []
    return above[:depth][::-1], [row for row in above[depth : depth + 3] if NUMBER not in map(cell_kind, row)]


def layout_with(lines: list[str], separator: str) -> Layout | None:
    rows = split_rows(lines, separator)
    pattern = _pattern(rows)
    fits = list(map(pattern.fit, rows)) if pattern else []
    if not pattern or CLEAN not in fits:
        return None
    start = _first_data_row(rows, fits, pattern)
    if start and lines[start].startswith(f'"1"{separator}') and len(rows[start - 1]) == len(rows[start]) - 1:
        rows[start - 1].insert(0, "")  # R's write.table leaves its row names out of the header
    sample = [row for row, fit in zip(rows[start:], fits[start:], strict=True) if fit]
    last = max(pattern.kinds)
    if last and len(rows[start - 1]) > last and _counts([row[last] for row in sample if len(row) > last]):
        last -= 1  # an index needs no name, wherever it stands
    header, groups = _header(rows[:start], pattern, separator, last)
    whole = [row for row in sample[1:] if len(row) > min(pattern.kinds)]
    if not header and whole and _names_by_number(rows[start], whole, pattern):
        header, start, sample = [list(map(tidy, rows[start]))], start + 1, sample[1:]
    return Layout(separator, pattern, start, header, groups, sample)


def find_layout(lines: list[str], decimal: str | None) -> Layout | None:
    """The layout under the separator that the file declares, or else the one that explains it best."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0], re.I):
        layout = layout_with(lines, declared[1])
        if layout and len(layout.pattern.example) > 1:
            return layout
    text = "".join(lines)
    separators = [*(mark for mark in ("\t", ";", ",", "|", SPACES) if mark in text), UNSPLIT]
    layouts = [layout for mark in separators if (layout := layout_with(lines, mark)) and _splits_well(layout)]
    most = max((layout.clean_rows for layout in layouts), default=0)

    def merit(layout: Layout) -> tuple[bool, ...]:
        # A wrong separator leaves pieces such as "5;2", which are neither words nor values.
        pieces = [cell for cell in layout.pattern.example if cell_kind(cell) == TEXT]
        debris = any(re.search(r"^[^a-z]*\d[\s,;|]+[-+\d]", cell) for cell in pieces)
        clash = layout.separator == decimal and '"' not in text
        named = bool(layout.header)
        if layout.separator == UNSPLIT:  # any title would pass for the header of a single column
            above = "".join(lines[: layout.start]).rstrip().rpartition("\n")[2]
            named = named and decimal != "." and not above.startswith(_COMMENTS) and "," not in above
        return not debris, 2 * layout.clean_rows > most, not clash, named

    return max(layouts, key=merit, default=None)


def _splits_well(layout: Layout) -> bool:
    """Whether the separator splits the rows at all, and into more than the words of a sentence."""
    width = len(layout.pattern.example)
    sentence = layout.separator == SPACES and 2 * len(layout.pattern.kinds) < width and not layout.header
    return layout.separator == UNSPLIT or (width > 1 and not sentence)
