"""Piecewise polynomials through the quadrature, so that a scalar function costs a few multiplications."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwf._arrays import is_traced
from jaxwf.constellations import Factor
from jaxwf.information.scalar import quadrature

_TERMS = 10
_HALVINGS = 6
_OCTAVES = 64  # far enough for depth / snr to be constant to rounding
_TOLERANCE = 5e-10  # on a panel's last two Chebyshev coefficients; the error is about a hundredth of it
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
    """A piecewise polynomial of `x ≥ 0`, constant beyond `top`.

    Panels divide the octaves of `1 + x / unit`, so the leading bits of that number say which one applies.
    The first three fields may be arrays, which select among several curves that share the last two.
    """

    unit: Any
    top: Any
    first: Any  # where the curve starts in `panel_of`
    panel_of: Any  # for each of the 2^_HALVINGS cells of each octave
    panels: Any  # (panels, 2 + terms): its middle, 2 / its width, and coefficients from the highest power

    def __call__(self, x: Any, xp: Any = jnp) -> Any:
        unit, top, panels = (xp.asarray(array, x.dtype) for array in (self.unit, self.top, self.panels))
        x = xp.where(x < top, x, top)
        info = xp.finfo(x.dtype)
        bits = _frozen(1 + xp.maximum(x, 0) * (1 / unit)).view(f"int{info.bits}")
        cell = (bits >> (info.nmant - _HALVINGS)).astype(np.int32) - ((info.maxexp - 1) << _HALVINGS)
        row = _take(panels, _take(xp.asarray(self.panel_of), cell + self.first))
        t = (x - row[..., 0]) * row[..., 1]
        value = row[..., 2]
        for term in range(3, 2 + _TERMS):
            value = value * t + row[..., term]
        return value


def _frozen(value: Any) -> Any:
    return lax.stop_gradient(value) if is_traced(value) else value


def _take(table: Any, index: Any) -> Any:
    if isinstance(table, np.ndarray):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Table(NamedTuple):
    """A factor's scalar functions. Each curve holds a ratio that is smooth and bounded from 0 to infinity."""

    depth: Curve  # depth / snr, of snr
    snr: Curve | None  # snr / depth, of depth; None where `solve_snr` has to stand in
    nats: Curve  # information × (1 + snr) / snr, of snr
    saturated: Any  # the SNR from which the information is the entropy, to rounding
    entropy: Any  # in nats
    variance: Any
    peak: Any  # the largest squared amplitude, which bounds d depth / d snr


def _fit(function: Callable[[Any], Any], unit: Any, xp: Any) -> tuple[Curve, Any]:
    """Interpolate `function`; also return the knots. On NumPy, panels are halved until they are accurate."""
    cells, dtype = 2**_HALVINGS, unit.dtype

    def place(cell: np.ndarray) -> Any:
        return unit * (2.0 ** (cell // cells) * (1 + cell % cells / cells) - 1).astype(dtype)

    def chebyshev(left: np.ndarray, right: np.ndarray) -> Any:
        x = place(left)[:, None] + xp.outer(place(right) - place(left), (_NODES.astype(dtype) + 1) / 2)
        values = function(x.ravel()).reshape(x.shape)
        middle = values[:, _TERMS // 2]  # fitting the differences from it keeps rounding small
        series = _TO_CHEBYSHEV.astype(dtype) @ (values - middle[:, None]).T
        return xp.concatenate([series[:1] + middle[None], series[1:]])

    edges = np.arange(0, _OCTAVES * cells + 1, cells if xp is np else cells // 2)
    series = chebyshev(edges[:-1], edges[1:])
    for _ in range(_HALVINGS if xp is np else 0):
        rough = np.flatnonzero(abs(series[-2:]).max(0) > _TOLERANCE * abs(series[0]))
        if not rough.size:
            break
        middle = (edges[rough] + edges[rough + 1]) // 2
        series[:, rough] = chebyshev(edges[rough], middle)
        series = np.insert(series, rough + 1, chebyshev(middle, edges[rough + 1]), axis=1)
        edges = np.insert(edges, rough + 1, middle)
    knots = place(edges)
    frame = xp.stack([(knots[1:] + knots[:-1]) / 2, 2 / xp.diff(knots)])
    panels = xp.concatenate([frame, (_TO_POWERS.astype(dtype) @ series)[::-1]]).T
    panel_of = np.repeat(np.arange(len(panels), dtype=np.int32), np.diff(edges))
    return Curve(unit, 0.99 * knots[-1], 0, panel_of, panels), knots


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
    found = target * _bisect(jax.tree.map(_frozen, depth), lax.stop_gradient(target), jnp)
    return lax.custom_root(
        lambda snr: snr * depth(snr) - target,
        lax.stop_gradient(found),
        lambda _, root: root,
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )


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
    with jax.default_matmul_precision("highest"):
        peak = (factor.points**2).sum(-1).max()
        total = quadrature.variance(factor)
        # The first octave ends well before the MMSE starts to bend, and a later one where the rule changes.
        change = _frozen(quadrature.separation_snr(factor))
        unit = change / (2 ** xp.ceil(xp.log2(1 + change * _frozen(peak) / 0.06)) - 1)
        depth_at = quadrature.depth_function(factor)
        depth, knots = _fit(lambda snr: depth_at(snr) / snr, unit, xp)
        nats, _ = _fit(_information_ratio(depth, knots, total, xp), unit, xp)
        saturated = _frozen(knots[xp.argmax(knots * depth(knots, xp) > 40)])
    snr = None
    if xp is np:
        # Clusters of points far apart give the MMSE a plateau, on which its inverse is too steep to tabulate.
        snr, knots = _fit(lambda z: _bisect(depth, z, np), unit * depth(unit, np), np)
        probes = (knots[1:] + 2 * knots[:-1]) / 3
        if abs(snr(probes, np) / _bisect(depth, probes, np) - 1).max() > 1e-8:
            snr = None
    entropy = -(factor.probabilities * xp.log(factor.probabilities)).sum()
    return Table(depth, snr, nats, saturated, entropy, total, peak)


def select(tables: Sequence[Table], choice: np.ndarray) -> Table:
    """One table that applies `tables[choice]` elementwise, so that all streams share one compiled lookup."""
    xp: Any = jnp if is_traced(tables) else np

    def chosen(values: Iterable) -> Any:
        return xp.stack([xp.asarray(value) for value in values])[choice]

    def merged(curves: Sequence[Curve]) -> Curve:
        first = np.cumsum([0, *(len(curve.panel_of) for curve in curves)], dtype=np.int32)
        rows = np.cumsum([0, *(len(curve.panels) for curve in curves)], dtype=np.int32)
        return Curve(
            chosen(curve.unit for curve in curves),
            chosen(curve.top for curve in curves),
            first[choice],
            np.concatenate([curve.panel_of + row for curve, row in zip(curves, rows, strict=False)]),
            xp.concatenate([curve.panels for curve in curves]),
        )

    depth, snr, nats, *constants = zip(*tables, strict=True)
    inverse = None if any(curve is None for curve in snr) else merged(snr)
    return Table(merged(depth), inverse, merged(nats), *map(chosen, constants))
