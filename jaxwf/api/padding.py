"""Padding of problems to a few shapes, so that a new number of slots or subcarriers reuses compiled code.

Extra slots come first, with no energy and no gain: they leave the battery empty, as the real first slot
expects it, and the horizon ends where it did. Extra subcarriers come last, with no gain, and so take no
power. Padding and cutting happen on the host, since a slice in JAX would itself be compiled for each shape.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwf._runtime.tracing import is_traced, is_transformed
from jaxwf.model.battery import ACCOUNTS
from jaxwf.model.declared_fields import Axes
from jaxwf.model.problem import Problem, gains_shape, map_arrays
from jaxwf.model.solution import BY_CHANNEL, BY_SLOT, Solution

_LEAST_SLOTS = 64  # below this, a level search's time hardly depends on the slots
_LEAST_SUBCARRIERS = 8  # problems with 2 to 8 subcarriers share one shape; one subcarrier is not padded
_FEW_CHANNELS = 2**14  # up to here a level search takes milliseconds, so sizes can be an octave apart
_STEPS = 16  # sizes per octave for larger problems, which adds at most 1/16 along each axis


def bucket(size: int, least: int = 1, steps: int = 1) -> int:
    """Round `max(size, least)` up to the next of `steps` evenly spaced sizes per octave.

    >>> [bucket(size, 4) for size in (1, 4, 5, 100)], bucket(100, steps=4)
    ([4, 4, 8, 128], 112)
    """
    size = max(size, least)
    step = max(2 ** (size.bit_length() - 1) // steps, 1)
    return -(-size // step) * step


class Padding(NamedTuple):
    """The numbers of slots and subcarriers to add to one problem, and to cut from its results."""

    slots: int
    subcarriers: int

    @classmethod
    def to(cls, problem: Problem, slots: int, subcarriers: int = 1) -> "Padding":
        """The padding up to these sizes. There is none under `jit`, `vmap` or `grad`, which fix the shape."""
        if is_transformed(problem):
            return cls(0, 0)
        shape = gains_shape(problem)
        return cls(slots - shape[0], subcarriers - shape[1] if len(shape) == 3 else 0)

    @classmethod
    def of(cls, problem: Problem) -> "Padding":
        """The padding that suits a level search on this problem."""
        slots, subcarriers = (*gains_shape(problem)[:-1], 1)[:2]
        coarse = (
            bucket(slots, _LEAST_SLOTS),
            bucket(subcarriers, _LEAST_SUBCARRIERS if subcarriers > 1 else 1),
        )
        if coarse[0] * coarse[1] <= _FEW_CHANNELS:
            return cls.to(problem, *coarse)
        return cls.to(problem, bucket(slots, steps=_STEPS), bucket(subcarriers, steps=_STEPS))

    def pad(self, values: Any, *, by_channel: bool = True) -> Any:
        """Add zeros to concrete `(N, ...)` values, or to `(N, F, ...)` ones if `by_channel`."""
        if not any(self):
            return values
        host = np.asarray(values)
        shape = [len(host) + self.slots, *host.shape[1:]]
        if by_channel and self.subcarriers:
            shape[1] += self.subcarriers
        padded = np.zeros(shape, host.dtype)
        padded[self._original(by_channel)] = host
        return _on_device_of(values, padded)

    def _original(self, by_channel: bool) -> tuple[slice, ...]:
        """The index of the original slots and subcarriers within a padded array."""
        subcarriers = (slice(-self.subcarriers),) if by_channel and self.subcarriers else ()
        return slice(self.slots, None), *subcarriers

    def cut(self, values: Any) -> Any:
        """Cut the padding from `(N, F, ...)` values, which may be traced."""
        return _sliced([values], [self._original(by_channel=True)])[0] if any(self) else values

    def cut_time_last(self, values: Any) -> Any:
        """`cut` for `(K, F, N)` values."""
        if not any(self):
            return values
        place = slice(None), slice(values.shape[1] - self.subcarriers), slice(self.slots, None)
        return _sliced([values], [place])[0]

    def pad_problem(self, problem: Problem) -> Problem:
        def padded(values: Any, axes: Axes) -> Any:
            return values if axes is Axes.NONE else self.pad(values, by_channel=axes is Axes.CHANNELS)

        return map_arrays(padded, problem) if any(self) else problem

    def cut_solution(self, solution: Solution) -> Solution:
        """Cut the padding from a solution. Of its `stats`, only the energy accounts have an axis of slots."""
        if not any(self):
            return solution
        fields = {name: getattr(solution, name) for name in (*BY_CHANNEL, *BY_SLOT, "modulation")}
        accounts = {name: solution.stats[name] for name in ACCOUNTS if name in solution.stats}
        both = fields | accounts
        arrays = _sliced(list(both.values()), [self._original(own.ndim > 1) for own in both.values()])
        cut = dict(zip(both, arrays, strict=True))
        stats = solution.stats | {name: cut.pop(name) for name in accounts}
        return dataclasses.replace(solution, **cut, stats=stats)


def _sliced(arrays: list, places: list[tuple[slice, ...]]) -> list:
    """Index each array by its entry of `places`: in NumPy, unless the arrays are traced."""
    if is_traced(arrays):
        return [array[place] for array, place in zip(arrays, places, strict=True)]
    return _on_device_of(
        arrays[0], [np.asarray(array)[place] for array, place in zip(arrays, places, strict=True)]
    )


def _on_device_of(original: Any, values: Any) -> Any:
    """Put `values` on the device to which the user committed `original`, or else on the default device."""
    pinned = getattr(original, "committed", False) and len(original.devices()) == 1
    return jax.device_put(values, next(iter(original.devices())) if pinned else None)
