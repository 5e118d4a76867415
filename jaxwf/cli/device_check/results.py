"""What a check finds: errors beside their tolerances, and from those its outcome."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Comparison(NamedTuple):
    """The error of one quantity, at the place where it is largest in proportion to its tolerance."""

    quantity: str
    error: float
    tolerance: float

    @classmethod
    def worst(
        cls, quantity: str, errors: ArrayLike, tolerances: ArrayLike, decibels: np.ndarray | None = None
    ) -> "Comparison":
        """The worst entry of `errors`. With the `decibels` of each entry, the quantity names its SNR."""
        errors, tolerances = (np.ravel(x) for x in np.broadcast_arrays(errors, tolerances))
        index = np.argmax(errors / tolerances)  # this finds a NaN, if there is one
        place = "" if decibels is None else f" at {decibels[index]:g} dB"
        return cls(quantity + place, float(errors[index]), float(tolerances[index]))

    @property
    def share(self) -> float:
        """The error over the tolerance. It is infinite if either is NaN, so that a NaN fails."""
        share = self.error / self.tolerance
        return np.inf if np.isnan(share) else share


class Outcome(NamedTuple):
    """One row of the report. A check that made no comparisons has a `note` that says why."""

    check: str
    precision: str
    status: Literal["passed", "failed", "skipped"]
    comparisons: Sequence[Comparison] = ()
    note: str | None = None

    @classmethod
    def of(cls, check: str, precision: str, comparisons: Sequence[Comparison]) -> "Outcome":
        passed = all(comparison.share <= 1 for comparison in comparisons)
        return cls(check, precision, "passed" if passed else "failed", comparisons)
