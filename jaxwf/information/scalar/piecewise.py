"""Piecewise polynomial interpolation on `x ≥ 0`, with no search for the piece that contains x.

Each octave of `1 + x / unit` is cut into equal *cells*. The exponent and the leading mantissa bits of that
float are then the index of the cell that contains x. A *panel* is a run of cells that share one polynomial,
and a *knot* is a boundary between panels.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwf._runtime.tracing import is_traced

# Coefficients per polynomial. More would need fewer panels, but would slow every evaluation. Empirical.
_TERMS = 10
# An octave is halved at most this often, which gives a cell, the narrowest panel. Empirical.
_HALVINGS = 6
_CELLS = 2**_HALVINGS  # per octave
_OCTAVES = 64  # the range of a fit; by its end, neg_log_mmse / snr is constant to within rounding
# A panel is accurate once its last two Chebyshev coefficients are below this fraction of its first. The
# interpolation error is then about a hundredth of the tolerance.
_TOLERANCE = 5e-10
# Arguments are clipped to this fraction of the last knot, so that rounding cannot index a cell beyond it.
_TOP = 0.99
# From this many arguments on, looking up whole rows of coefficients no longer fits the cache. Empirical.
_MANY_ARGUMENTS = 2**15
_NODES = -np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)  # Chebyshev nodes on [-1, 1]
# These matrices take values at the nodes to Chebyshev coefficients, and those to coefficients of powers.
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _TERMS - 1))
_TO_POWERS = np.stack(
    [
        np.pad(np.polynomial.chebyshev.cheb2poly(row), (0, _TERMS - 1 - k))
        for k, row in enumerate(np.eye(_TERMS))
    ],
    axis=1,
)


class Piecewise(NamedTuple):
    """A piecewise polynomial, which is constant beyond `top`.

    After `merge`, one object holds several functions. `unit`, `top` and `first_cell` are then arrays that
    broadcast against the argument, and choose a function for each of its elements.
    """

    unit: Any  # the x at which the first octave ends
    top: Any
    first_cell: Any  # the index in `panel_of` of the function's first cell
    panel_of: Any  # the index of each cell's panel
    # One row per panel: its midpoint, 2 / its width, and its coefficients from the highest power down.
    panels: Any

    def __call__(self, x: Any, xp: Any = jnp) -> Any:
        unit, top, panels = (xp.asarray(array, x.dtype) for array in (self.unit, self.top, self.panels))
        x = xp.where(x < top, x, top)
        panel = _take(xp.asarray(self.panel_of), _cell(x, unit, xp) + self.first_cell)
        middle, scale, value, *coefficients = _columns(panels, panel)
        t = (x - middle) * scale  # from -1 to 1 across the panel
        for coefficient in coefficients:  # Horner's rule
            value = value * t + coefficient
        return value


def without_gradient(value: Any) -> Any:
    """`lax.stop_gradient`, except that a concrete value is returned as it is and so stays in NumPy."""
    return lax.stop_gradient(value) if is_traced(value) else value


def _cell(x: Any, unit: Any, xp: Any) -> Any:
    """The index of the cell that contains x, read from the bits of `1 + x / unit`."""
    info = xp.finfo(x.dtype)
    bits = without_gradient(1 + xp.maximum(x, 0) * (1 / unit)).view(f"int{info.bits}")
    exponent_bias = info.maxexp - 1
    return (bits >> (info.nmant - _HALVINGS)).astype(np.int32) - (exponent_bias << _HALVINGS)


def _cell_start(cell: np.ndarray, unit: Any) -> Any:
    """The x at which each cell begins."""
    return unit * (2.0 ** (cell // _CELLS) * (1 + cell % _CELLS / _CELLS) - 1).astype(unit.dtype)


def _take(table: Any, index: Any) -> Any:
    """`table[index]`, without the handling of out-of-range indices that JAX would add."""
    if isinstance(table, np.ndarray):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _columns(panels: Any, panel: Any) -> list:
    """Each column of `panels[panel]`.

    One lookup of whole rows compiles faster, but XLA stores those rows. A lookup for each column needs half
    the memory, and is twice as fast for many arguments.
    """
    if isinstance(panels, np.ndarray) or panel.size >= _MANY_ARGUMENTS:
        return [_take(column, panel) for column in panels.T]
    # Indexing would give the same slices, and take several times as long to trace.
    rows = _take(panels, panel)
    return [lax.index_in_dim(rows, column, rows.ndim - 1, keepdims=False) for column in range(rows.shape[-1])]


def fit(function: Callable[[Any], Any], unit: Any, xp: Any) -> tuple[Piecewise, Any]:
    """Interpolate `function` at the Chebyshev nodes of each panel. Returns the interpolant and its knots.

    In NumPy, the panels start as octaves and are halved until they are accurate. In JAX, shapes cannot depend
    on values, so every panel is half an octave.
    """
    dtype = unit.dtype

    def chebyshev(left: np.ndarray, right: np.ndarray) -> Any:
        """A column of Chebyshev coefficients for each panel, which runs from cell `left` to cell `right`."""
        start, end = _cell_start(left, unit), _cell_start(right, unit)
        x = start[:, None] + xp.outer(end - start, (_NODES.astype(dtype) + 1) / 2)
        values = function(x.ravel()).reshape(x.shape)
        middle = values[:, _TERMS // 2]  # fitting the differences from it keeps rounding small
        series = _TO_CHEBYSHEV.astype(dtype) @ (values - middle[:, None]).T
        return xp.concatenate([series[:1] + middle[None], series[1:]])

    edges = np.arange(0, _OCTAVES * _CELLS + 1, _CELLS if xp is np else _CELLS // 2)
    series = chebyshev(edges[:-1], edges[1:])
    for _ in range(_HALVINGS if xp is np else 0):
        inaccurate = np.flatnonzero(abs(series[-2:]).max(0) > _TOLERANCE * abs(series[0]))
        if not inaccurate.size:
            break
        middle = (edges[inaccurate] + edges[inaccurate + 1]) // 2
        series[:, inaccurate] = chebyshev(edges[inaccurate], middle)
        series = np.insert(series, inaccurate + 1, chebyshev(middle, edges[inaccurate + 1]), axis=1)
        edges = np.insert(edges, inaccurate + 1, middle)
    knots = _cell_start(edges, unit)
    middle_and_scale = xp.stack([(knots[1:] + knots[:-1]) / 2, 2 / xp.diff(knots)])
    panels = xp.concatenate([middle_and_scale, (_TO_POWERS.astype(dtype) @ series)[::-1]]).T
    panel_of = np.repeat(np.arange(len(panels), dtype=np.int32), np.diff(edges))
    return Piecewise(unit, _TOP * knots[-1], 0, panel_of, panels), knots


def choose(values: Sequence, choice: np.ndarray, xp: Any) -> Any:
    """`values[choice]` for a sequence of scalars and an array of indices."""
    return xp.stack([xp.asarray(value) for value in values])[choice]


def merge(functions: Sequence[Piecewise], choice: np.ndarray, xp: Any) -> Piecewise:
    """One interpolant that applies `functions[choice[i]]` to element i of its argument."""
    first_cells = np.cumsum([0, *(len(f.panel_of) for f in functions)], dtype=np.int32)
    first_panels = np.cumsum([0, *(len(f.panels) for f in functions)], dtype=np.int32)
    return Piecewise(
        unit=choose([f.unit for f in functions], choice, xp),
        top=choose([f.top for f in functions], choice, xp),
        first_cell=first_cells[choice],
        panel_of=np.concatenate([f.panel_of + n for f, n in zip(functions, first_panels, strict=False)]),
        panels=xp.concatenate([f.panels for f in functions]),
    )


def repeat(steps: int, step: Callable[[Any, Any], Any], start: Any, xp: Any) -> Any:
    """`lax.fori_loop(0, steps, step, start)` in either array module, for the bisections that feed a fit."""
    if xp is jnp:
        return lax.fori_loop(0, steps, step, start)
    return functools.reduce(lambda value, count: step(count, value), range(steps), start)
