"""The mutual information, MMSE and mercury factor of the scalar channel `y = sqrt(snr) s + w`.

The input s has unit power and the noise w has unit variance. The I-MMSE relation ties the first two together:
in nats, `dI/dsnr = c × mmse`, where the *prelog* c is ½ in the real field and 1 in the complex one.

The public functions check their arguments and treat one constellation. The solvers use `Streams`, which
treats all the streams of a problem at once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwf._runtime.arrays import nan_unless
from jaxwf._runtime.checks import as_numbers, cast, float_dtype, require
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import (
    Constellation,
    Field,
    Input,
    as_constellation,
    prelog,
    real_factor,
    resolve_field,
)
from jaxwf.information.scalar.tables import ScalarTable, build_table, merge_tables, solve_snr

# The cache holds more constellations than any problem has, yet a sweep over shapes cannot fill memory.
CACHED_TABLES = 64


@functools.lru_cache(maxsize=CACHED_TABLES)
def _cached_table(constellation: Constellation) -> ScalarTable:
    return build_table(real_factor(constellation)[0])


def table_of(constellation: Constellation) -> ScalarTable:
    """The table of a finite constellation's factor. It is cached unless the constellation is traced."""
    factor = real_factor(constellation)[0]
    return build_table(factor) if is_traced(factor) else _cached_table(constellation)


@dataclasses.dataclass(frozen=True, eq=False)
class Streams:
    """The scalar functions of K parallel streams, elementwise and without argument checks.

    If the streams' constellations differ, the methods take arrays of shape `(K, F, N)`: streams, subcarriers
    and slots. If all streams have the same constellation, they take any shape.
    """

    table: ScalarTable | None  # None if every input is Gaussian
    prelog: float  # 1/2 in the real field and 1 in the complex one
    snr_scale: Any = 1.0  # the SNR of each real factor, divided by the SNR of its stream
    is_gaussian: np.ndarray | None = None  # (K, 1, 1); set only if Gaussian and finite inputs are mixed
    xp: Any = jnp  # NumPy while another table is built from this one on the host; `bits` needs JAX

    @staticmethod
    def of(inputs: Sequence[Constellation], field: Field) -> "Streams":
        """The streams with these `inputs`. Equal inputs get one object, by which JAX finds compiled code."""
        return (Streams.tabulated if is_traced(inputs) else _cached_streams)(tuple(inputs), field)

    @classmethod
    def tabulated(
        cls,
        inputs: Sequence[Constellation],
        field: Field,
        tabulate: Callable[[Constellation], ScalarTable] = table_of,
    ) -> "Streams":
        """New streams with these `inputs`. `tabulate` gives the table of each distinct finite input."""
        finite = [stream for stream in dict.fromkeys(inputs) if not stream.is_gaussian]
        if not finite:
            return cls(None, prelog(field))
        tables = [tabulate(stream) for stream in finite]
        snr_scale = 2 * prelog(field) / np.array([real_factor(stream)[1] for stream in finite])
        if len(set(inputs)) == 1:
            return cls(tables[0], prelog(field), snr_scale[0])
        # A Gaussian stream looks up the first table, and the result is then discarded.
        choice = np.array([0 if s.is_gaussian else finite.index(s) for s in inputs])[:, None, None]
        is_gaussian = np.array([stream.is_gaussian for stream in inputs])[:, None, None]
        table = merge_tables(tables, choice)
        return cls(table, prelog(field), snr_scale[choice], is_gaussian if is_gaussian.any() else None)

    def _gaussian_or_finite(
        self, x: Array, gaussian: Callable[[Array], Array], finite: Callable[[ScalarTable, Array], Array]
    ) -> Array:
        """`gaussian(x)` for the Gaussian streams, and `finite(table, snr_scale)` for the others."""
        if self.table is None:
            return gaussian(x)
        value = finite(self.table, self.xp.asarray(self.snr_scale, x.dtype))
        if self.is_gaussian is None:
            return value
        return self.xp.where(self.is_gaussian, gaussian(self.xp.where(self.is_gaussian, x, 0)), value)

    def variance(self, like: Array) -> Array:
        """The variance of each stream's input, in an array with the shape and dtype of `like`."""
        return self._gaussian_or_finite(
            like, self.xp.ones_like, lambda table, _: self.xp.full_like(like, table.variance)
        )

    def neg_log_mmse(self, snr: Array) -> Array:
        """`-log(mmse / variance)`, which is `log(1 + snr)` for a Gaussian input."""
        return self._gaussian_or_finite(
            snr, self.xp.log1p, lambda table, scale: scale * snr * table.mmse_ratio(scale * snr, self.xp)
        )

    def neg_log_mmse_bound(self, snr: Array) -> Array:
        """An upper bound on `neg_log_mmse(snr)` that needs no table lookup."""
        return self._gaussian_or_finite(
            snr, self.xp.log1p, lambda table, scale: scale * snr * self.xp.asarray(table.peak, snr.dtype)
        )

    def snr(self, neg_log_mmse: Array) -> Array:
        """The SNR that gives this `neg_log_mmse`: the inverse of the method of that name."""

        def finite(table: ScalarTable, scale: Array) -> Array:
            if table.snr_ratio is None:
                return solve_snr(table.mmse_ratio, neg_log_mmse, self.xp) / scale
            return neg_log_mmse * table.snr_ratio(neg_log_mmse, self.xp) / scale

        return self._gaussian_or_finite(neg_log_mmse, self.xp.expm1, finite)

    def mmse(self, snr: Array) -> Array:
        return self.variance(snr) * self.xp.exp(-self.neg_log_mmse(snr))

    def interpolated_bits(self, snr: Array) -> Array:
        """The mutual information in bits, whose derivative is that of the interpolant. Compare `bits`."""

        def finite(table: ScalarTable, scale: Array) -> Array:
            saturation = self.xp.asarray(table.saturation_snr, snr.dtype)
            entropy = self.xp.asarray(table.entropy, snr.dtype)
            x = self.xp.where(scale * snr < saturation, scale * snr, saturation)
            nats = x / (1 + x) * table.nats_ratio(x, self.xp)
            # The stream has `prelog × 2 / scale` copies of the factor. The prelog is applied below.
            return 2 / scale * self.xp.where((x < saturation) & (nats < entropy), nats, entropy)

        return self.prelog / math.log(2) * self._gaussian_or_finite(snr, self.xp.log1p, finite)

    def bits(self, snr: Array) -> Array:
        """The mutual information in bits, whose derivative comes from the MMSE."""
        return self.bits_with_slope(self.mmse, snr)

    def bits_with_slope(self, slope: Callable[[Array], Array], snr: Array) -> Array:
        """`interpolated_bits(snr)`, with `prelog × slope(snr)` nats as its derivative.

        In saturation the MMSE keeps its relative accuracy, and the derivative of the interpolant does not.
        A traced table is differentiated as it stands, since derivatives must reach its constellation too.
        """
        if self.table is None or is_traced(self.table):
            return self.interpolated_bits(snr)
        bits = jax.custom_jvp(lambda snr: self.interpolated_bits(snr))
        bits.defjvps(lambda tangent, _, snr: self.prelog / math.log(2) * slope(snr) * tangent)
        return bits(snr)


_cached_streams = functools.lru_cache(maxsize=CACHED_TABLES)(Streams.tabulated)


def _mmse_inverse(streams: Streams, value: Array) -> Array:
    variance = streams.variance(value)
    variance = jnp.where(variance > 1, 1, variance)  # only rounding can take a variance above 1
    inside = (value > 0) & (value <= variance)
    snr = streams.snr(jnp.log(variance) - jnp.log(jnp.where(inside, value, variance)))
    return jnp.where(value == 0, jnp.inf, snr)


def _mercury_factor(streams: Streams, psi: Array) -> Array:
    if streams.table is None:
        return jnp.ones_like(psi)
    # The formula sees 1 in place of any psi outside (0, 1), which keeps the derivatives finite.
    inner = jnp.where((psi > 0) & (psi < 1), psi, 1)
    return jnp.where(psi == 0, jnp.inf, 1 / inner - jnp.where(psi < 1, _mmse_inverse(streams, inner), 0))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _compiled(method: Callable, x: Array, constellation: Constellation, field: Field) -> Array:
    return nan_unless(x >= 0, method(Streams.of([constellation], field), x))


def _elementwise(method: Callable, name: str, values: Any, input: Input, field: str | None) -> Array:
    """Check the arguments of a public function, and apply `method(streams, values)`."""
    x = cast(as_numbers(name, values), float_dtype(values))
    require(name, x, lambda v: v >= 0, "pass linear values of at least 0, not dB")
    constellation = as_constellation(input)
    return _compiled(method, x, constellation, resolve_field(field, [constellation]))


def scalar_information(snr: ArrayLike, input: Input, *, field: Field | None = None) -> Array:
    """Compute the mutual information `I(s; y)` of the scalar channel `y = √snr s + w`, by quadrature.

    The input s has unit power and the noise w has unit variance. The slope in the SNR is `c × mmse / ln 2` by
    the I-MMSE relation, where c is ½ in the real field and 1 in the complex one.

    Args:
        snr: the signal-to-noise ratio, linear and not in dB, of any shape.
        input: a `Constellation`, or a name such as `"bpsk"`, `"16qam"` or `"gaussian"`.
        field: `"real"` or `"complex"`. By default the field is complex if the constellation is, and real
            otherwise. A real constellation gains 3 dB in the complex field, where it sees only half of the
            noise.

    Returns:
        The bits per channel use, with the shape of `snr`. They rise from zero to the input's entropy.

    Raises:
        ValueError: if an SNR is negative or NaN. Under `jit` or `vmap`, that entry gives NaN instead.

    Example:
        >>> import jaxwf as wf
        >>> round(float(wf.scalar_information(1.0, "bpsk")), 5)
        0.48594

    Accuracy:
        This function, `mmse`, `mmse_inverse` and `mercury_factor` interpolate one table per constellation,
        and are accurate to about 10⁻¹⁰ in float64. A constellation with traced points or probabilities is
        tabulated on fixed panels, to about 10⁻⁷.

    Time:
        A constellation's table is built at its first use in a process. A complex constellation other than
        square QAM needs two-dimensional quadrature, which takes about a second for 8-PSK and tens of seconds
        for 128-QAM or irregular points. A traced constellation is tabulated again on every call.

    Derivatives:
        All four functions are differentiable to any order, in forward and reverse mode, in their first
        argument and in a constellation's points and probabilities. The derivatives come from the
        interpolating polynomials, so each further order loses about two digits. For BPSK, the fourth
        derivative of `mmse` has four digits left.
    """
    return _elementwise(Streams.bits, "snr", snr, input, field)


def mmse(snr: ArrayLike, input: Input, *, field: Field | None = None) -> Array:
    """Compute the minimum mean-square error `E|s - E[s | y]|²` of the scalar channel `y = √snr s + w`.

    The input s has unit power and the noise w has unit variance. The time and the derivatives are as in
    `scalar_information`.

    Args:
        snr: the signal-to-noise ratio, linear and not in dB, of any shape.
        input: a `Constellation`, or a name such as `"bpsk"`, `"16qam"` or `"gaussian"`.
        field: `"real"` or `"complex"`. By default the field is complex if the constellation is, and real
            otherwise.

    Returns:
        The MMSE, with the shape of `snr`. It falls towards zero from the input's variance, which is 1 for a
        constellation of zero mean.

    Raises:
        ValueError: if an SNR is negative or NaN. Under `jit` or `vmap`, that entry gives NaN instead.

    Example:
        >>> import jaxwf as wf
        >>> round(float(wf.mmse(3.0, "gaussian")), 5)  # 1 / (1 + snr)
        0.25

    Accuracy:
        The relative error is about 10⁻¹⁰ in float64, even deep in saturation. For a complex constellation
        other than square QAM, an MMSE below about 10⁻⁸ has fewer digits, with relative errors up to about
        2·10⁻⁵.
    """
    return _elementwise(Streams.mmse, "snr", snr, input, field)


def mmse_inverse(value: ArrayLike, input: Input, *, field: Field | None = None) -> Array:
    """Find the SNR at which the MMSE of the scalar channel `y = √snr s + w` falls to `value`.

    This is the inverse of `mmse`, which turns a water level into a power in the closed form. The accuracy,
    the time and the derivatives are as in `scalar_information`.

    Args:
        value: the MMSE, at least 0, of any shape.
        input: a `Constellation`, or a name such as `"bpsk"`, `"16qam"` or `"gaussian"`.
        field: `"real"` or `"complex"`. By default the field is complex if the constellation is, and real
            otherwise.

    Returns:
        The linear SNR, with the shape of `value`. It is zero where `value` is at least the input's variance,
        and infinite where `value` is zero.

    Raises:
        ValueError: if a value is negative or NaN. Under `jit` or `vmap`, that entry gives NaN instead.

    Example:
        >>> import jaxwf as wf
        >>> round(float(wf.mmse_inverse(0.25, "gaussian")), 5)
        3.0
    """
    return _elementwise(_mmse_inverse, "value", value, input, field)


def mercury_factor(psi: ArrayLike, input: Input, *, field: Field | None = None) -> Array:
    """Compute the paper's mercury factor, `G(ψ) = 1 / ψ - mmse⁻¹(ψ)` for `ψ < 1`, and 1 for `ψ ≥ 1`.

    At the water level W, a stream with the gain λ has the mercury level `G(1 / (W λ)) / λ`. Its power is the
    depth of the water above the mercury. The accuracy, the time and the derivatives are as in
    `scalar_information`.

    Args:
        psi: the values of `ψ = 1 / (W λ)`, at least 0, of any shape.
        input: a `Constellation`, or a name such as `"bpsk"`, `"16qam"` or `"gaussian"`.
        field: `"real"` or `"complex"`. By default the field is complex if the constellation is, and real
            otherwise.

    Returns:
        G, which has no unit, with the shape of `psi`. It is 1 throughout for a Gaussian input, which gives
        plain water-filling. For a finite constellation it is infinite at `ψ = 0`.

    Raises:
        ValueError: if a value of `psi` is negative or NaN. Under `jit` or `vmap`, that entry gives NaN
            instead.

    Example:
        >>> import jaxwf as wf
        >>> float(wf.mercury_factor(0.5, "gaussian"))
        1.0
    """
    return _elementwise(_mercury_factor, "psi", psi, input, field)
