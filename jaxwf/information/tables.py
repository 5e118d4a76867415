"""Piecewise polynomials through the quadrature, so that a scalar function costs a few multiplications."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwf._arrays import is_traced
from jaxwf.constellations import Factor
from jaxwf.information import quadrature

_TERMS = 10
_HALVINGS = 7
_TOLERANCE = 2e-10  # on a panel's last two Chebyshev coefficients; the error is about a hundredth of it
_NODES = -np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _TERMS - 1))
_TO_POWERS = np.stack(
    [
        np.pad(np.polynomial.chebyshev.cheb2poly(row), (0, _TERMS - 1 - k))
        for k, row in enumerate(np.eye(_TERMS))
    ],
    axis=1,
)


class Curve(NamedTuple):
    """A function of `x ≥ 0`: piecewise polynomial in `v = density × log(1 + x / unit)`, then constant.

    Panels begin and end at whole values of `v`, so finding one is a lookup. The first four fields may be
    arrays, which select among several curves that share the last two.
    """

    unit: Any
    density: Any
    cells: Any  # how far v goes
    first: Any  # where the curve starts in `panel_of`
    panel_of: Any
    panels: Any  # (panels, 2 + terms): its middle, 2 / its width, and coefficients from the highest power

    def __call__(self, x: Any, xp: Any = jnp) -> Any:
        unit, density, cells, panels = (
            xp.asarray(array, x.dtype) for array in (self.unit, self.density, self.cells, self.panels)
        )
        v = density * xp.log1p(x / unit)
        v = xp.where(v < cells, v, cells)
        cell = xp.clip(v, 0, cells - 0.5).astype(np.int32) + self.first
        row = _take(panels, _take(xp.asarray(self.panel_of), cell))
        t = (v - row[..., 0]) * row[..., 1]
        value = row[..., 2]
        for term in range(3, 2 + _TERMS):
            value = value * t + row[..., term]
        return value


def _take(table: Any, index: Any) -> Any:
    if isinstance(table, np.ndarray):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Table(NamedTuple):
    """A factor's scalar functions. Each curve holds a ratio that is smooth and bounded from 0 to infinity."""

    depth: Curve  # depth / snr, of snr
    snr: Curve | None  # snr / depth, of depth; None where `solve_snr` has to stand in
    nats: Curve  # information × (1 + snr) / snr, of snr
    variance: Any
    peak: Any  # the largest squared amplitude, which bounds d depth / d snr


def _fit(function: Callable[[Any], Any], unit: Any, width: Any, count: int, xp: Any) -> tuple[Curve, Any]:
    """Interpolate `function` on `count` panels of `width` in `log(1 + x / unit)`; also the knots in x.

    On NumPy, panels are halved until they meet the tolerance.
    """
    halvings, dtype = (_HALVINGS if xp is np else 0), unit.dtype
    density = 2**halvings / width
    edges = np.arange(count + 1) * 2**halvings

    def chebyshev(left: np.ndarray, right: np.ndarray) -> Any:
        v = left[:, None] + (right - left)[:, None] * (_NODES + 1) / 2
        values = function(unit * xp.expm1(v.ravel().astype(dtype) / density)).reshape(v.shape)
        middle = values[:, _TERMS // 2]  # fitting the differences from it keeps rounding small
        series = _TO_CHEBYSHEV.astype(dtype) @ (values - middle[:, None]).T
        return xp.concatenate([series[:1] + middle[None], series[1:]])

    series = chebyshev(edges[:-1], edges[1:])
    for _ in range(halvings):
        rough = np.flatnonzero(abs(series[-2:]).max(0) > _TOLERANCE * abs(series[0]))
        if not rough.size:
            break
        middle = (edges[rough] + edges[rough + 1]) // 2
        series[:, rough] = chebyshev(edges[rough], middle)
        series = np.insert(series, rough + 1, chebyshev(middle, edges[rough + 1]), axis=1)
        edges = np.insert(edges, rough + 1, middle)
    widths = np.diff(edges)
    frame = np.stack([edges[:-1] + widths / 2, 2 / widths]).astype(dtype)
    panels = xp.concatenate([frame, (_TO_POWERS.astype(dtype) @ series)[::-1]]).T
    panel_of = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    return Curve(unit, density, len(panel_of), 0, panel_of, panels), unit * xp.expm1(
        edges.astype(dtype) / density
    )


def _bisect(depth: Curve, target: Any, xp: Any) -> Any:
    """`snr / depth` at which the depth is `target`. The ratio stays within e^±64."""

    def halve(step: Any, centre: Any) -> Any:
        ratio = xp.exp(centre)
        return centre + xp.where(ratio * depth(ratio * target, xp) < 1, 1, -1) * xp.asarray(
            2.0 ** (5 - step), centre.dtype
        )

    centre, steps = xp.zeros_like(target), xp.finfo(target.dtype).nmant + 6
    if xp is jnp:
        return jnp.exp(lax.fori_loop(0, steps, halve, centre))
    return np.exp(functools.reduce(lambda centre, step: halve(step, centre), range(steps), centre))


def solve_snr(depth: Curve, target: Array) -> Array:
    """The SNR at which the depth is `target`, by bisection, with implicit derivatives."""
    found = target * _bisect(jax.tree.map(_frozen_leaf, depth), lax.stop_gradient(target), jnp)
    return lax.custom_root(
        lambda snr: snr * depth(snr) - target,
        lax.stop_gradient(found),
        lambda _, root: root,
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )


def _frozen_leaf(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def _information_ratio(depth: Curve, knots: Any, total: Any, xp: Any) -> Callable[[Any], Any]:
    """`I × (1 + snr) / snr` from `dI/dsnr = mmse / 2`, by Gauss-Legendre quadrature on each panel."""
    nodes, weights = (array.astype(knots.dtype) for array in np.polynomial.legendre.leggauss(20))

    def integral(left: Any, right: Any) -> Any:
        half = (right - left)[:, None] / 2
        snr = left[:, None] + half * (nodes[None] + 1)
        return (total / 2 * half * xp.exp(-snr * depth(snr, xp))) @ weights

    before = xp.concatenate([xp.zeros_like(knots[:1]), xp.cumsum(integral(knots[:-1], knots[1:]))])

    def ratio(snr: Any) -> Any:
        panel = xp.searchsorted(knots, snr) - 1
        return (before[panel] + integral(knots[panel], snr)) * (1 + 1 / snr)

    return ratio


def build_table(factor: Factor) -> Table:
    """Adaptive and in float64 for a constant factor; on fixed panels and differentiable for a traced one."""
    xp: Any = jnp if is_traced(factor) else np
    # The quadrature changes rule at a knot. Some e³⁰ times further out, depth / snr is constant to rounding.
    close, count = (6, 30) if xp is np else (24, 80)
    with jax.default_matmul_precision("highest"):
        peak = (factor.points**2).sum(-1).max()
        total = quadrature.variance(factor)
        unit = _frozen_leaf(0.05 / peak)
        width = _frozen_leaf(xp.log1p(quadrature.separation_snr(factor) / unit)) / close
        width = xp.minimum(width, 0.7 * math.log(xp.finfo(unit.dtype).max) / count)  # a finite last knot
        depth_at = quadrature.depth_function(factor)
        depth, knots = _fit(lambda snr: depth_at(snr) / snr, unit, width, count, xp)
        nats, _ = _fit(_information_ratio(depth, knots, total, xp), unit, width, count, xp)
    snr = None
    if xp is np:
        # Clusters of points far apart give the MMSE a plateau, on which its inverse is too steep to tabulate.
        snr, knots = _fit(lambda z: _bisect(depth, z, np), unit * depth(unit, np), width, count, np)
        probes = (knots[1:] + 2 * knots[:-1]) / 3
        if abs(snr(probes, np) / _bisect(depth, probes, np) - 1).max() > 1e-8:
            snr = None
    return Table(depth, snr, nats, total, peak)


def select(tables: Sequence[Table], choice: np.ndarray) -> Table:
    """One table that applies `tables[choice]` elementwise, so that all streams share one compiled lookup."""
    xp: Any = jnp if is_traced(tables) else np

    def chosen(values: Iterable) -> Any:
        return xp.stack([xp.asarray(value) for value in values])[choice]

    def merged(curves: Sequence[Curve]) -> Curve:
        first = np.cumsum([0, *(len(curve.panel_of) for curve in curves)], dtype=np.int32)
        rows = np.cumsum([0, *(len(curve.panels) for curve in curves)], dtype=np.int32)
        return Curve(
            *(chosen(values) for values in list(zip(*curves, strict=True))[:3]),
            first[choice],
            np.concatenate([curve.panel_of + row for curve, row in zip(curves, rows, strict=False)]),
            xp.concatenate([curve.panels for curve in curves]),
        )

    depth, snr, nats, total, peak = zip(*tables, strict=True)
    return Table(
        merged(depth),
        None if any(curve is None for curve in snr) else merged(snr),
        merged(nats),
        chosen(total),
        chosen(peak),
    )
