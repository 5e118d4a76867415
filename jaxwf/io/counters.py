"""Cumulative energy counters."""

import re

import numpy as np

from jaxwf.io.trace import Trace

_NAMES = re.compile(r"counter|cumul|accum|(?<![a-z])cum(?![a-z])|lifetime|z[äa]e?hler", re.I)
_DOUBTFUL_NAMES = re.compile(r"total|meter|yield", re.I)
_IMPLAUSIBLE = 20  # times the largest ordinary rise


def is_counter(trace: Trace) -> bool:
    """Whether the header calls a column of energy a counter. One that only behaves so is an error."""
    name = " ".join((*trace.column.labels, *trace.column.groups))
    if _NAMES.search(name):
        return True
    readings = trace.values[trace.values >= 0]
    changes = np.diff(readings)
    rises, falls = (changes > 0).sum(), changes < 0
    if rises >= 2 and rises >= 6 * falls.sum() and (readings[1:] < readings[:-1] / 2)[falls].all():
        if _DOUBTFUL_NAMES.search(name) or (rises >= 6 and trace.times is not None):
            raise ValueError(
                f"The readings in {trace.column} keep rising, like those of a counter. "
                "Say with `cumulative` whether they are a running total or the energy of each sample."
            )
        trace.notes.append("the readings keep rising; if they are a running total, give `cumulative`")
    return False


def increments(trace: Trace, starts: np.ndarray, counts: dict[str, int]) -> np.ndarray:
    """What a counter gains from each sample to the next, spread evenly in time over missing readings."""
    known = np.flatnonzero(trace.values >= 0)
    readings = trace.values[known]
    changes = np.diff(readings)
    fell = readings[1:] < readings[:-1] / 2
    ordinary = (readings[:-1] > 0) & ~np.append(False, fell)[:-1] & ~fell
    limit = _IMPLAUSIBLE * changes[ordinary].max(initial=0) or np.inf

    # A meter that sleeps may log zeros, and then come back at its old total.
    runs = np.cumsum(
        np.append(0, readings[:-1] > 0)
    )  # a run of zeros shares its number with the next reading
    asleep = (readings == 0) & np.isin(runs, runs[1:][(readings[:-1] == 0) & (changes > limit)])
    counts["missing"] += int(asleep.sum())
    known, readings = known[~asleep], readings[~asleep]
    if len(known) < 2:
        raise ValueError(f"A counter needs two readings, and {trace.column} has fewer. Check `column`.")

    changes = np.diff(readings)
    resets = np.flatnonzero(readings[1:] < readings[:-1] / 2) + 1
    wild = resets[readings[np.minimum(resets + 1, len(readings) - 1)] > 2 * limit]
    if wild.size:
        raise ValueError(
            f"{trace.place(known[wild[0]])}: the counter falls, but does not start again from zero. "
            "Leave a wrong reading blank, or split the file where the meter was changed."
        )
    counts["resets"] = resets.size
    counts["negative"] += int((changes < 0).sum()) - resets.size
    if resets.size:
        trace.notes.append(f"resets of the counter to zero: {resets.size:,}")
    carried = np.zeros(len(readings))
    carried[resets] = readings[resets - 1]
    total = np.maximum.accumulate(readings - readings[0] + np.cumsum(carried))  # a dip is not gained twice
    return np.append(np.diff(np.interp(starts, starts[known], total)), 0)
