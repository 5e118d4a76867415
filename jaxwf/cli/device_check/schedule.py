"""Check the closed form, whose recursions over the slots are parallel prefix scans on a GPU.

The problem is built backwards from its solution, so the reference needs no solver. By the KKT conditions, a
schedule is optimal if

- each stream with power has `λ mmse(λ p) = 1 / W`, and each without has `λ ≤ 1 / W`, at the water level W;
- W never falls, and rises only after a slot that leaves the battery empty.

So the levels and the SNRs `λ p` are chosen first. Quadrature then gives the gains λ, and the energy is made
to arrive just as those conditions need.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxwf.api.closed_forms import mercury_water_flowing
from jaxwf.cli.device_check.quadrature import rate_and_gradient
from jaxwf.cli.device_check.results import Comparison
from jaxwf.constellations import Constellation, pam
from jaxwf.model.problem import Problem

_INPUTS = pam(4), pam(2)
_SLOTS = 1000  # enough for a prefix scan of ten levels
_EPOCHS = 20  # runs of slots with one water level
_SNRS = np.array([0, 0.1, 0.5, 2, 6])  # from no power to the onset of saturation
# The tolerance, relative to the largest entry of an array. In float64 it is set by the central differences of
# the reference and by the tables of the MMSE. In float32 it bounds the rounding of a sum over the slots.
_TOLERANCE = {"float64": 1e-8, "float32": _SLOTS * float(np.finfo(np.float32).eps)}


class _Solved(NamedTuple):
    """A problem's gains and energy, and its solution."""

    gains: np.ndarray  # (slots, streams)
    energy: np.ndarray
    powers: np.ndarray  # (slots, streams)
    bits: np.ndarray
    battery: np.ndarray


def _bits_and_mmse(snr: float, stream: Constellation) -> tuple[float, float]:
    """The information at the amplitude `a = √snr` has the slope `a mmse`, in nats."""
    if snr == 0:
        return 0, 1
    bits, slope = rate_and_gradient(np.sqrt([[snr]]), [stream], "joint")
    return bits, slope.item() * np.log(2) / np.sqrt(snr)


@functools.cache
def _solved_problem() -> _Solved:
    rng, streams = np.random.default_rng(0), np.arange(len(_INPUTS))
    epoch = np.sort(rng.integers(_EPOCHS, size=_SLOTS))
    level = 1 + epoch[:, None] / _EPOCHS
    chosen = rng.integers(len(_SNRS), size=(_SLOTS, len(streams)))
    table = np.array([[_bits_and_mmse(snr, stream) for stream in _INPUTS] for snr in _SNRS])
    snr, (bits, mmse) = _SNRS[chosen], np.moveaxis(table[chosen, streams], -1, 0)
    # A stream without power gets half of the gain at which it would begin to take some.
    gains = np.where(snr > 0, 1 / mmse, 0.5) / level
    spent = (snr / gains).sum(1)
    # What a slot spends arrives at some slot of its own epoch, and no later than it is needed.
    arrival = rng.integers(np.searchsorted(epoch, epoch), np.arange(_SLOTS), endpoint=True)
    energy = np.bincount(arrival, spent, _SLOTS)
    return _Solved(gains, energy, snr / gains, bits.sum(1), np.cumsum(energy - spent))


def compare(precision: str) -> list[Comparison]:
    """Solve on the device, and compare the powers, the bits and the battery of every slot."""
    known = _solved_problem()
    gains, energy = known.gains.astype(precision), known.energy.astype(precision)
    solution = mercury_water_flowing(Problem(gains=gains, energy=energy, inputs=_INPUTS))
    comparisons = []
    for name in ("powers", "bits", "battery"):
        found, expected = np.asarray(getattr(solution, name)), getattr(known, name)
        comparisons.append(
            Comparison.worst(name, abs(found - expected), _TOLERANCE[precision] * expected.max())
        )
    return comparisons
