"""The MMSE of one factor in the real channel `y = sqrt(snr) x + w`, by quadrature.

    mmse = E|x - x̂|²,   where x̂ = E[x | y].

Two rules give `neg_log_mmse = -log(mmse / variance)`. Below `separation_snr`, the *grid rule* integrates over
the noise by the trapezoid rule. Above it, neighbouring points are so far apart that the receiver confuses
only two at a time, and the *pairwise rule* adds up the errors of those pairs.

The rules run in NumPy for a concrete constellation and in JAX for a traced one, so they take the array module
as `xp`. A *received distance* is `sqrt(snr)` times a distance between points, so it is measured in standard
deviations of the noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Factor

# The received distance between nearest points beyond which only two points are confused at a time, for
# factors of one and of two dimensions. Empirical.
_SEPARATED = {1: 7.5, 2: 14.0}
_MAX_NODES = {1: 192, 2: 176}  # per axis of the noise grid, for one and two dimensions. Empirical
_MIN_NODES = 32  # enough to integrate the noise's density alone
# Nodes added per unit of received distance between points that compete for the posterior. Empirical.
_NODES_PER_DISTANCE = 30
# Points further apart than the widest pair of neighbours compete only weakly. So the distance that sets the
# number of nodes is at most _GAP_MARGIN + _GAP_FACTOR × that pair's received distance. Empirical.
_GAP_MARGIN = 1.5
_GAP_FACTOR = 1.3
_MIN_HALF_WIDTH = 8.0  # of the noise grid; the noise's density has fallen to 1e-14 at its edge
_BOUNDARY_MARGIN = 5.6  # how far the grid goes past the nearest decision boundary. Empirical
# The trapezoid rule aliases only at decision boundaries that are parallel to the grid. Rotating a factor by
# this angle, in radians, avoids that for the usual constellations.
_TILT = 0.125
# Exponents are clipped here so that a product of two likelihoods is never subnormal, which would be slow.
_MIN_EXPONENT = -300
# NumPy evaluates the grids of up to this many points on a line together. The limit bounds memory.
_POINTS_AT_ONCE = 32
_SNRS_AT_ONCE = 20  # enough to hide the cost of NumPy's calls, and few enough to stay in the cache
_MOST_PLACES_PER_POINT = 4  # on a sparser lattice, most of the shared likelihoods would go unused

# Neighbours form a planar graph, which has fewer than 3 edges per point. Twice that many pairs are examined.
_PAIRS_PER_POINT = 6
_PAIRS_AT_ONCE = 1024  # NumPy compares this many pairs with every point at a time, which bounds memory
_ON_CIRCLE = 1.0001  # so that rounding does not put the corners of a square outside its circle
# The step of the pairwise rule's integral over the log-odds u. The integrand's sech(u/2) has poles at ±iπ, so
# the trapezoid rule is off by exp(-2π² / step) = 7e-18.
_ODDS_STEP = 0.5
_ODDS_LIMIT = 70  # that integral ends at ±70, where sech(u/2) / 2 is 6e-16
_SAME_POINT = 1e-14  # the rounding error of a point of unit power, in float64
_SAME_LENGTH = 1e-13  # the relative error that this rounding causes in the distances of 256-PAM


class _Neighbours(NamedTuple):
    """Pairs of points, with probabilities p and q, that have no third point between them."""

    squared_distance: Any
    log_weight: Any  # log sqrt(p q); -inf for a pair that is listed only to keep a traced shape fixed
    log_odds: Any  # log(p / q)


def squared_distances(points: Any) -> Any:
    return ((points[:, None] - points[None]) ** 2).sum(-1)


def least_squared_distance(points: Any) -> Any:
    return (squared_distances(points) + np.diag(np.full(len(points), np.inf, points.dtype))).min()


def variance(factor: Factor) -> Any:
    return (factor.probabilities * (factor.points**2).sum(-1)).sum()


def separation_snr(factor: Factor) -> Any:
    """The SNR at which `neg_log_mmse_function` changes rule; an interpolant should have a knot there."""
    return _SEPARATED[factor.points.shape[1]] ** 2 / least_squared_distance(factor.points)


def _noise_grid(xp: Any, half_width: Any, nodes: int, dtype: Any) -> tuple[Any, Any]:
    """The nodes and weights of the trapezoid rule for one standard normal variable, along the last axis."""
    noise = half_width * np.linspace(-1, 1, nodes).astype(dtype)
    weight = xp.exp(-(noise**2) / 2)
    return noise, weight / weight.sum(-1, keepdims=True)


def _likelihoods(xp: Any, noise: Any, shift: Any) -> Any:
    """The likelihood, along one axis, of a point at the received offset `shift` from the point sent.

    All points get the common factor `exp(w² / 4)`, which cancels in the posterior. It keeps the likelihood of
    the point sent within the range of float32.
    """
    return xp.exp(xp.maximum(noise**2 / 4 - (noise - shift) ** 2 / 2, _MIN_EXPONENT))


def _grid_moments(xp: Any, factor: Factor, snr: Any, sent: Any, half_width: Any, nodes: int) -> Any:
    """The moments `E|x - x̂|²` and `E|x̂|²` given each point in `sent`, by the trapezoid rule."""
    noise, weight = _noise_grid(xp, half_width, nodes, factor.points.dtype)
    offsets = factor.points.T[None] - sent[..., None]  # (sent, axis, point)
    # The likelihood is a product over the axes, so the sum over points is a matrix product.
    likelihoods = _likelihoods(xp, noise[None, None, None], xp.sqrt(snr) * offsets[..., None])
    features = xp.concatenate([xp.ones_like(offsets[:, :1]), offsets], 1) * factor.probabilities[None, None]
    if sent.shape[1] == 1:
        sums = features @ likelihoods[:, 0]
    else:
        sums = ((features[:, :, None] * likelihoods[:, :1].mT) @ likelihoods[:, 1:]).reshape(len(sent), 3, -1)
        weight = xp.outer(weight, weight).ravel()
    return _moments_from_sums(xp, sums, sent, weight)


def _moments_from_sums(xp: Any, sums: Any, sent: Any, weight: Any) -> Any:
    """The two moments, from `Σ p × likelihood × (1, offset)` over the points at each node of the grid.

    `sums` is `(..., sent, 1 + axes, nodes)`, `weight` is `(..., nodes)`, and the result is `(..., sent, 2)`.
    """
    # x̂ - sent = Σ p × likelihood × offset / Σ p × likelihood
    error = sums[..., 1:, :] / xp.maximum(sums[..., :1, :], xp.finfo(sums.dtype).tiny ** 0.5)
    squares = (values**2 @ weight[..., None, :, None] for values in (error, error + sent[..., None]))
    return xp.concatenate([square.sum(-2) for square in squares], -1)


def _concrete_grid_moments(factor: Factor, representatives: np.ndarray) -> Callable[[Any, Any, Any], Any]:
    """`_grid_moments` of the `representatives` in NumPy, for vectors of `(snr, half_width, nodes)`."""
    sent = factor.points[representatives]
    on_a_line = factor.points.shape[1] == 1
    if on_a_line and (on_a_lattice := _lattice_moments(factor, sent)):
        return on_a_lattice
    batches = np.array_split(sent, 1 if on_a_line and len(sent) <= _POINTS_AT_ONCE else len(sent))

    def at_one_snr(snr: Any, half_width: Any, nodes: int) -> Any:
        return np.concatenate([_grid_moments(np, factor, snr, own, half_width, nodes) for own in batches])

    return lambda *vectors: np.stack(list(map(at_one_snr, *vectors)))


def _lattice_moments(factor: Factor, sent: np.ndarray) -> Callable[[Any, Any, Any], Any] | None:
    """A faster `_concrete_grid_moments` for a PAM or a subset of one; None for other points on a line.

    Points on a lattice of Q places have only 2Q - 1 distinct offsets and not Q², so all sent points share
    their likelihoods.
    """
    line = factor.points[:, 0]
    span = np.ptp(line)
    last = round(span / np.diff(np.sort(line)).min())
    if last >= _MOST_PLACES_PER_POINT * len(line):
        return None
    step = span / last
    places, sent_places = (np.rint((own - line.min()) / step).astype(int) for own in (line, sent[:, 0]))
    if np.ptp(line - step * places) > _SAME_POINT:
        return None
    offsets = step * np.arange(-last, last + 1)
    features = np.zeros((len(sent), 2, len(offsets)))
    for row, place in zip(features, sent_places, strict=True):
        own = last + places - place
        row[:, own] = factor.probabilities, factor.probabilities * offsets[own]

    def moments(snrs: Any, half_widths: Any, nodes: Any) -> Any:
        noise, weight = _noise_grid(np, half_widths[:, None], max(nodes), offsets.dtype)
        likelihoods = _likelihoods(np, noise[:, None], np.outer(np.sqrt(snrs), offsets)[..., None])
        sums = features.reshape(-1, len(offsets)) @ likelihoods
        return _moments_from_sums(np, sums.reshape(len(snrs), len(sent), 2, -1), sent, weight)

    return moments


def _traced_grid_moments(factor: Factor, snr: Any, half_width: Any) -> Any:
    """`_grid_moments` in JAX, point by point. A gradient recomputes each grid, so only one is in memory."""
    half_width, nodes = lax.stop_gradient(half_width), _MAX_NODES[factor.points.shape[1]]
    one_point = jax.checkpoint(lambda x: _grid_moments(jnp, factor, snr, x[None], half_width, nodes)[0])
    return lax.map(one_point, factor.points)


def _node_counts(factor: Factor, neighbours: _Neighbours, snrs: np.ndarray, diameter: float) -> list[int]:
    """The number of nodes per axis that the grid rule needs at each SNR.

    Two points at the received distance d give x̂ poles at π / d from the real axis, so the step of the
    trapezoid rule must fall as 1 / d.
    """
    widest_gap = neighbours.squared_distance.max() ** 0.5
    distance = np.minimum(snrs**0.5 * diameter, _GAP_MARGIN + snrs**0.5 * _GAP_FACTOR * widest_gap)
    nodes = np.minimum(_MAX_NODES[factor.points.shape[1]], _MIN_NODES + _NODES_PER_DISTANCE * distance)
    return nodes.astype(int).tolist()


def _neg_log_mmse_from_moments(xp: Any, moments: Any, input_variance: Any) -> Any:
    """`E|x - x̂|²` and `E|x̂|²` add up to the variance. Using the smaller keeps the relative accuracy."""
    error, estimate = moments.T / input_variance
    # Any cap between 1/2 and 1 keeps the branch that is not taken finite.
    return xp.where(error < 0.5, -xp.log(error), -xp.log1p(-xp.minimum(estimate, 0.75)))


def _neighbours(xp: Any, factor: Factor) -> _Neighbours:
    """The pairs of neighbouring points (the edges of the Gabriel graph) among the closest pairs."""
    distance = squared_distances(factor.points)
    size = len(distance)
    first, second = np.triu_indices(size, 1)
    closest = xp.argsort(distance[first, second])[: _PAIRS_PER_POINT * size]
    first, second = xp.asarray(first)[closest], xp.asarray(second)[closest]
    length = distance[first, second]

    def is_blocked(own: slice) -> Any:
        """Whether a third point lies on or inside the circle that has the pair as its diameter.

        The pair's own two points always pass the test, so a third makes the count exceed 2.
        """
        return (distance[first[own]] + distance[second[own]] <= _ON_CIRCLE * length[own, None]).sum(1) > 2

    batch = _PAIRS_AT_ONCE if xp is np else len(length)
    blocked = xp.concatenate([is_blocked(slice(n, n + batch)) for n in range(0, len(length), batch)])
    if xp is np:
        first, second, length, blocked = (array[~blocked] for array in (first, second, length, blocked))
    log_p = xp.log(factor.probabilities)
    pairs = _Neighbours(
        squared_distance=length,
        log_weight=xp.where(blocked, -np.inf, (log_p[first] + log_p[second]) / 2),
        log_odds=log_p[first] - log_p[second],
    )
    return _merged(pairs) if xp is np else pairs


def _merged(pairs: _Neighbours) -> _Neighbours:
    """Merge the pairs that differ only in weight, as all the pairs of a uniform, regular grid do."""
    kinds = np.stack([np.round(np.log(pairs.squared_distance) / _SAME_LENGTH), pairs.log_odds], 1)
    _, first, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    log_weight = np.full(len(first), -np.inf)
    np.logaddexp.at(log_weight, kind.ravel(), pairs.log_weight)
    return _Neighbours(pairs.squared_distance[first], log_weight, pairs.log_odds[first])


def _pairwise_neg_log_mmse(xp: Any, neighbours: _Neighbours, snrs: Any, input_variance: Any) -> Any:
    """The pairwise rule. Neighbours at the distance d, with probabilities p and q, add to the MMSE

        d² sqrt(p q) exp(-snr d² / 8) ∫ N(u) sech(u / 2) / 2 du.

    Here u is their posterior log-odds, and N the normal density of mean `log(p / q)` and variance `snr d²`.
    """
    d2, log_weight, log_odds = (values[None] for values in neighbours)
    u = np.arange(-_ODDS_LIMIT, _ODDS_LIMIT + _ODDS_STEP, _ODDS_STEP).astype(d2.dtype)[None, None]
    odds_variance = snrs[:, None] * d2
    density = xp.exp(-((u - log_odds[..., None]) ** 2) / (2 * odds_variance[..., None]))
    integral = (density / (2 * np.cosh(u / 2))).sum(2) * _ODDS_STEP / xp.sqrt(2 * np.pi * odds_variance)
    terms = log_weight - odds_variance / 8 + xp.log(d2 * integral)
    return xp.log(input_variance) - (np.logaddexp.reduce if xp is np else jax.nn.logsumexp)(terms, 1)


def _orbits(factor: Factor) -> tuple[np.ndarray, np.ndarray]:
    """The index of one point in each orbit of the constellation's symmetries, and each orbit's probability.

    Points that a symmetry exchanges have the same moments, so the grid rule needs only one of them.
    """
    z = factor.points @ np.array([1, 1j])[: factor.points.shape[1]]
    label = np.arange(len(z))
    # Try the quarter turns, with and without a reflection, and the rotations that map a PSK to itself.
    turns = np.exp(2j * np.pi * np.array([0.25, 0.5, 0.75, 1, *(label[1:] / len(z))]))
    for image in [*(turn * z for turn in turns), *(turn * z.conj() for turn in turns[:4])]:
        if abs(image[0] - z).min() < _SAME_POINT:
            match = abs(image[:, None] - z).argmin(1)
            same_points = abs(image - z[match]).max() < _SAME_POINT
            if same_points and (factor.probabilities[match] == factor.probabilities).all():
                label = np.minimum(label, match)
    representatives = np.unique(label)
    return representatives, np.bincount(label, factor.probabilities)[representatives]


def _tilted(factor: Factor) -> Factor:
    """The factor rotated by `_TILT` if it has two dimensions. A rotation does not change the MMSE."""
    if factor.points.shape[1] == 1:
        return factor
    turn = np.array([[np.cos(_TILT), np.sin(_TILT)], [-np.sin(_TILT), np.cos(_TILT)]])
    return factor._replace(points=factor.points @ turn.astype(factor.points.dtype))


def neg_log_mmse_function(factor: Factor) -> Callable[[Any], Any]:
    """Return the function that maps a vector of positive SNRs to the factor's `-log(mmse / variance)`."""
    xp: Any = jnp if is_traced(factor) else np
    representatives, orbit_probabilities = (
        _orbits(factor) if xp is np else (np.arange(len(factor.points)), factor.probabilities)
    )
    factor = _tilted(factor)
    input_variance, nearest = variance(factor), least_squared_distance(factor.points)
    neighbours = _neighbours(xp, factor)
    diameter = squared_distances(factor.points).max() ** 0.5
    concrete_moments: Any = _concrete_grid_moments(factor, representatives) if xp is np else None

    def by_grid(snrs: Any) -> Any:
        half_widths = xp.maximum(_MIN_HALF_WIDTH, xp.sqrt(snrs * nearest) / 2 + _BOUNDARY_MARGIN)
        if xp is np:
            moments = concrete_moments(snrs, half_widths, _node_counts(factor, neighbours, snrs, diameter))
        else:
            moments = _traced_grid_moments(factor, snrs[0], half_widths[0])[None]
        return _neg_log_mmse_from_moments(xp, orbit_probabilities @ moments, input_variance)

    def by_pairs(snrs: Any) -> Any:
        return _pairwise_neg_log_mmse(xp, neighbours, snrs, input_variance)

    def in_batches(snrs: np.ndarray) -> np.ndarray:
        found = np.empty_like(snrs)
        for rule, applies in ((by_grid, snrs < switch), (by_pairs, ~(snrs < switch))):
            own = np.flatnonzero(applies)
            for batch in (own[n : n + _SNRS_AT_ONCE] for n in range(0, len(own), _SNRS_AT_ONCE)):
                found[batch] = rule(snrs[batch])
        return found

    switch = separation_snr(factor)
    if xp is np:
        return in_batches
    one_snr = jax.checkpoint(lambda snr: lax.cond(snr < switch, by_grid, by_pairs, snr[None])[0])
    return lambda snrs: lax.map(one_snr, snrs)
