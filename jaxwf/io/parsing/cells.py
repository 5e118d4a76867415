"""The spelling of single cells: numbers, dates, clock times and marks for a missing value."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

NUMBER, TIME, BLANK, TEXT = "number", "time", "blank", "text"
MARKERS = (-999, -999.9, -999.99, -6999, -7999, -9900, -9999, -9999.9, -9999.99, -99999)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d\d?\.?[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
)
CLOCK = re.compile(
    r"(?:(\d+):([0-5]\d)(?::([0-5]\d|60))?|(\d\d)([0-5]\d)([0-5]\d)?)([.,]\d+)?"
    r" ?(?:([ap])\.?m\.?)? ?(?:z|utc|gmt)? ?(?:([+-])(\d\d):?(\d\d)?)?",
    re.I,
)
STAMP = re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({DATE})(?:(?:,? +|[t:_])(\d.*))?", re.I)

_MISSING = re.compile(r"|[-–—?.]+|[+-]?nan|n/?a|n\.a\.|null|none|missing|#(n/a|[a-z/0]+[!?])", re.I)
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?",
        re.I,
    )
    for mark, group in (".,", ",.")
}
# These mean the same under either decimal mark. Numbers from a workbook are spelled in the first way.
_UNMISTAKABLE = re.compile(r"[+-]?(?:\d\.\d*e[+-]\d+|inf(?:inity)?)", re.I)


def tidy(cell: str) -> str:
    """Plain forms of full-width characters, superscripts, special spaces and the minus sign."""
    return unicodedata.normalize("NFKC", cell).replace("−", "-").strip()


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a tidy cell: NaN if it is marked as missing, None if it is not a number."""
    if _UNMISTAKABLE.fullmatch(cell):
        return float(cell)
    if _NUMBERS[decimal].fullmatch(cell):
        return float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))
    return np.nan if _MISSING.fullmatch(cell) else None


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    cell = tidy(cell)
    if _MISSING.fullmatch(cell):
        return BLANK
    if any(pattern.fullmatch(cell) for pattern in (*_NUMBERS.values(), _UNMISTAKABLE)):
        return NUMBER
    stamp = STAMP.fullmatch(cell)
    if stamp:
        return TIME if not stamp[2] or CLOCK.fullmatch(stamp[2]) else TEXT
    return TIME if ":" in cell and CLOCK.fullmatch(cell) else TEXT


def evident_decimal(cells: Sequence[str]) -> str | None:
    """The decimal mark under which more of the cells are numbers, if there is one."""
    marked = [tidy(cell) for cell in set(cells) if "." in cell or "," in cell][:2000]
    point, comma = (sum(parse_number(cell, mark) is not None for cell in marked) for mark in ".,")
    return None if point == comma else "." if point > comma else ","


class NumberReader:
    """Turns the cells of a column into floats, block by block, with NaN for a missing value."""

    def __init__(self, name: str, decimal: str | None, separator: str | None) -> None:
        self.name, self.decimal, self.separator = name, decimal, separator

    def __call__(self, cells: Sequence[str], lines: np.ndarray) -> np.ndarray:
        text = "\n".join(cells)
        if self.decimal is None and ("." in text or "," in text):
            self.decimal = evident_decimal(cells) or self._customary_decimal(cells, lines)
        decimal = self.decimal or "."
        if "_" not in text and (decimal == "." or "." not in text):
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            try:
                return np.array([cell or "nan" for cell in plain] if "" in plain else plain, dtype=float)
            except ValueError:
                pass
        numbers = {cell: parse_number(tidy(cell), decimal) for cell in dict.fromkeys(cells)}
        for cell, number in numbers.items():
            if number is None:
                hint = f" with the `decimal` mark {decimal!r}" if cell_kind(cell) == NUMBER else ""
                raise ValueError(
                    f"Line {lines[cells.index(cell)]}: {cell[:60]!r} in {self.name} is not a number{hint}. "
                    "Correct that cell."
                )
        return np.array([numbers[cell] for cell in cells], dtype=float)

    def _customary_decimal(self, cells: Sequence[str], lines: np.ndarray) -> str | None:
        """Settle cells like 1.234, which read as a fraction or as thousands."""
        doubtful = [cell for cell in cells if re.fullmatch(r"[+-]?\d+[.,]\d{3}", tidy(cell))]
        if not doubtful:
            return None
        beside_hundreds = self.separator != "," and any(re.fullmatch(r"\d{3}", cell) for cell in cells)
        if self.separator == ";" or beside_hundreds or any("," in cell for cell in doubtful):
            raise ValueError(
                f"Line {lines[cells.index(doubtful[0])]}: the mark in {doubtful[0]!r} may be a decimal mark "
                "or may separate thousands. Give `decimal` as '.' or ','."
            )
        return "."
