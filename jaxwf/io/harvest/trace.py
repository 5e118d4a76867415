"""One column of readings with its times, as every kind of harvest file yields it."""

from dataclasses import dataclass, field

import numpy as np

from jaxwf.io.parsing.tables import Column


@dataclass
class Trace:
    column: Column
    values: np.ndarray
    lines: np.ndarray | None = None  # where each value stands in a text file or sheet
    times: np.ndarray | None = None  # datetime64, or seconds
    format: str | None = None  # the name of a solar format
    notes: list[str] = field(default_factory=list)

    def place(self, index: int) -> str:
        return f"Sample {index}" if self.lines is None else f"Line {self.lines[index]}"

    def select(self, rows: np.ndarray | slice) -> None:
        self.values = self.values[rows]
        self.lines = None if self.lines is None else self.lines[rows]
        self.times = None if self.times is None else self.times[rows]
