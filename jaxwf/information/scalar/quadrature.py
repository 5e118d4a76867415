"""The MMSE of one factor in the real channel `y = sqrt(snr) x + w`, by quadrature.

Results are *depths*, `-log(mmse / variance)`, which keep their relative accuracy from the faintest signal to
MMSEs far below the smallest float. The rules run on NumPy for a constant constellation and on JAX for a
traced one, so they take the array module as `xp`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwf._arrays import is_traced
from jaxwf.constellations import Factor

# By the factor's dimension: the received distance between nearest points, in noise deviations, beyond which
# errors confuse only two points at a time; and the most nodes along one axis of the grid below it.
_SEPARATED = {1: 7.5, 2: 14.0}
_NODES = {1: 192, 2: 176}
# A trapezoid rule aliases only at decision boundaries that run along the grid. This angle avoids those of
# the usual constellations.
_TILT = 0.125


def squared_distances(points: Any) -> Any:
    return ((points[:, None] - points[None]) ** 2).sum(-1)


def least_squared_distance(points: Any) -> Any:
    return (squared_distances(points) + np.diag(np.full(len(points), np.inf, points.dtype))).min()


def variance(factor: Factor) -> Any:
    return (factor.probabilities * (factor.points**2).sum(-1)).sum()


def _grid_errors(xp: Any, factor: Factor, snr: Any, sent: Any, reach: Any, nodes: int) -> Any:
    """`E|x - x̂|²` and `E|x̂|²` given each of the points `sent`, by the trapezoid rule over the noise."""
    noise = reach * np.linspace(-1, 1, nodes).astype(factor.points.dtype)
    weight = xp.exp(-(noise**2) / 2)
    weight = weight / weight.sum()
    offsets = factor.points.T[None] - sent[..., None]  # (sent, axis, point)
    # The likelihood is a product over the axes, so the sum over points is a matrix product. The shift keeps
    # the sent point's own term within the range of float32, and the floor avoids slow subnormal numbers.
    noise, shift = noise[None, None, None], xp.sqrt(snr) * offsets[..., None]
    axes = xp.exp(xp.maximum(noise**2 / 4 - (noise - shift) ** 2 / 2, -300))
    columns = xp.concatenate([xp.ones_like(offsets[:, :1]), offsets], 1) * factor.probabilities[None, None]
    if sent.shape[1] == 1:
        sums = columns @ axes[:, 0]
    else:
        sums = ((columns[:, :, None] * axes[:, :1].mT) @ axes[:, 1:]).reshape(len(sent), 3, -1)
        weight = xp.outer(weight, weight).ravel()
    error = sums[:, 1:] / xp.maximum(sums[:, :1], xp.finfo(sums.dtype).tiny ** 0.5)
    return xp.stack([(error**2 @ weight).sum(1), ((error + sent[..., None]) ** 2 @ weight).sum(1)], 1)


def _grid_depth(xp: Any, errors: Any, total: Any) -> Any:
    left, explained = errors / total
    return xp.where(left < 0.5, -xp.log(left), -xp.log1p(-xp.minimum(explained, 0.75)))


def _neighbours(xp: Any, factor: Factor) -> tuple[Any, Any, Any]:
    """Squared distance and both log-probabilities of the pairs with no third point between them."""
    distance = squared_distances(factor.points)
    size = len(distance)
    first, second = np.triu_indices(size, 1)
    pairs = xp.argsort(distance[first, second])[: 6 * size]
    first, second = xp.asarray(first)[pairs], xp.asarray(second)[pairs]
    length = distance[first, second]
    # The pair itself lies on the circle over its diameter; any other point on or in it shields the pair.
    shielded = (distance[first] + distance[second] <= 1.0001 * length[:, None]).sum(1) > 2
    if xp is np:
        first, second, length, shielded = (array[~shielded] for array in (first, second, length, shielded))
    log_p = xp.log(factor.probabilities)
    return (
        length,
        xp.where(shielded, -np.inf, (log_p[first] + log_p[second]) / 2),
        log_p[first] - log_p[second],
    )


def _pairwise_depth(xp: Any, neighbours: tuple[Any, Any, Any], snr: Any, total: Any) -> Any:
    """Neighbours at distance d add `d² sqrt(p q) exp(-snr d²/8) ∫ φ(t) sech(u/2)/2 dt`, u their log-odds."""
    length, log_weight, odds = neighbours
    step = 0.5
    u = np.arange(-70, 70 + step, step).astype(length.dtype)[None]
    spread = (snr * length)[:, None]
    integral = (xp.exp(-((u - odds[:, None]) ** 2) / (2 * spread)) / (2 * np.cosh(u / 2))).sum(1)
    terms = (
        log_weight - snr * length / 8 + xp.log(length * integral * step / xp.sqrt(2 * np.pi * snr * length))
    )
    return xp.log(total) - (np.logaddexp.reduce if xp is np else jax.nn.logsumexp)(terms)


def _orbits(factor: Factor) -> tuple[np.ndarray, np.ndarray]:
    """One point of each set that symmetries of the constellation exchange, and the set's probability."""
    z = factor.points @ np.array([1, 1j])[: factor.points.shape[1]]
    label = np.arange(len(z))
    turns = np.exp(2j * np.pi * np.array([0.25, 0.5, 0.75, 1, *(label[1:] / len(z))]))
    for image in [*(turn * z for turn in turns), *(turn * z.conj() for turn in turns[:4])]:
        if abs(image[0] - z).min() < 1e-14:
            match = abs(image[:, None] - z).argmin(1)
            if (
                abs(image - z[match]).max() < 1e-14
                and (factor.probabilities[match] == factor.probabilities).all()
            ):
                label = np.minimum(label, match)
    kept = np.unique(label)
    return kept, np.bincount(label, factor.probabilities)[kept]


def depth_function(factor: Factor) -> Callable[[Any], Any]:
    """The function from a vector of positive SNRs to their depths."""
    xp: Any = jnp if is_traced(factor) else np
    dimension = factor.points.shape[1]
    kept, shares = _orbits(factor) if xp is np else (np.arange(len(factor.points)), factor.probabilities)
    if dimension == 2:
        turn = np.array([[np.cos(_TILT), np.sin(_TILT)], [-np.sin(_TILT), np.cos(_TILT)]])
        factor = factor._replace(points=factor.points @ turn.astype(factor.points.dtype))
    total, nearest = variance(factor), least_squared_distance(factor.points)
    neighbours = _neighbours(xp, factor)
    diameter = squared_distances(factor.points).max() ** 0.5
    gap = xp.where(neighbours[1] > -np.inf, neighbours[0], 0).max() ** 0.5

    def close(snr: Any) -> Any:
        reach = xp.maximum(8.0, xp.sqrt(snr * nearest) / 2 + 5.6)
        if xp is np:
            # Two points a distance d apart put poles π / d from the real axis, which sets the step.
            nodes = int(
                min(_NODES[dimension], 32 + 30 * min(snr**0.5 * diameter, 1.5 + snr**0.5 * 1.3 * gap))
            )
            batches = np.array_split(
                factor.points[kept], 1 if dimension == 1 and len(kept) <= 32 else len(kept)
            )
            errors = np.concatenate([_grid_errors(np, factor, snr, sent, reach, nodes) for sent in batches])
        else:
            reach = lax.stop_gradient(reach)
            one = jax.checkpoint(
                lambda x: _grid_errors(jnp, factor, snr, x[None], reach, _NODES[dimension])[0]
            )
            errors = lax.map(one, factor.points)
        return _grid_depth(xp, shares @ errors, total)

    def apart(snr: Any) -> Any:
        return _pairwise_depth(xp, neighbours, snr, total)

    edge = _SEPARATED[dimension] ** 2 / nearest
    if xp is np:
        return lambda snrs: np.array([close(snr) if snr < edge else apart(snr) for snr in snrs])
    return lambda snrs: lax.map(jax.checkpoint(lambda snr: lax.cond(snr < edge, close, apart, snr)), snrs)


def separation_snr(factor: Factor) -> Any:
    """The SNR at which `depth_function` changes rule; an interpolant should have a knot there."""
    return _SEPARATED[factor.points.shape[1]] ** 2 / least_squared_distance(factor.points)
