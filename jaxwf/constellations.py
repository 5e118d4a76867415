"""Constellations: the input distribution of one stream, and names such as "16qam" that stand for them.

Every constellation has unit power, `E|s|² = 1`, so the precoder alone sets the transmitted power.

A `Constellation` is a pytree in one of two forms. A *static* one has no leaves: JAX sees it as a constant,
and it serves as the key of cached tables and compiled code. Any other has its points and probabilities as
leaves, so that they can be traced and differentiated. Built-in constellations are static, and
`as_constellation` makes a static copy of a user's constellation unless that one is being traced.
"""

import functools
import math
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxwf._runtime.checks import as_numbers, require, require_count, require_finite, require_nonnegative
from jaxwf._runtime.tracing import is_traced

Field = Literal["real", "complex"]

MAX_POINTS = 4096
"""The largest number of points in one stream's constellation."""


class Factor(NamedTuple):
    """An independent part of a stream in one or two real dimensions, with its mean removed."""

    points: Any  # (Q, 1) or (Q, 2)
    probabilities: Any  # (Q,)


@jax.tree_util.register_pytree_node_class
class Constellation:
    """The input distribution of one stream: its symbols, their probabilities and their bit labels.

    A constellation is an immutable pytree. `pam`, `qam`, `psk` and `gaussian` make the usual ones. Wherever a
    constellation is expected, a name such as `"bpsk"`, `"4-pam"`, `"QPSK"`, `"16qam"`, `"8-PSK"` or
    `"gaussian"` works too.

    Args:
        points: the Q real or complex symbols, of shape `(Q,)`, with Q from 2 to 4096. They are scaled to unit
            power, `Σ probabilities |points|² = 1`.
        probabilities: the probability of each point, of shape `(Q,)`. They are scaled to sum to one. By
            default all points are equally likely.
        labels: the bits of each point, as zeros and ones of shape `(Q, log₂ Q)` with no repeated row. Only
            the `"bitwise"` and `"linear"` receivers need them. They cannot be traced.

    Attributes:
        points: the symbols after scaling, of shape `(Q,)`, or None for a Gaussian input.
        probabilities: the probabilities after scaling, of shape `(Q,)`, or None for a Gaussian input.
        labels: the bits of each point, of shape `(Q, log₂ Q)`, or None if the constellation has none.
        name: the name of a built-in constellation, such as `"16-qam"`, and otherwise `"custom"`.

    Raises:
        ValueError: if a shape is wrong, a point is repeated, a probability is negative, or fewer than two
            probabilities are positive.

    Example:
        >>> import jaxwf as wf
        >>> on_off = wf.Constellation([0, 1], labels=[[0], [1]])
        >>> on_off.points.round(3).tolist(), float(on_off.entropy)
        ([0.0, 1.414], 1.0)

    Bit labels:
        PAM, PSK and square QAM have Gray labels if their size is a power of two, and so has 8-QAM. The
        in-phase bits of a QAM come first. Cross QAM has no Gray code, so pass its points here with labels of
        your own. A Gaussian input has no bits.

        With unequal probabilities, the bits of a label can depend on each other. The BICM rate is then zero
        below some SNR.

    A mean other than zero:
        The mean of the points is not removed, so it uses power and carries no information. The solvers always
        count the power `Σ p`. If a rotation mixes two streams that both have a mean, the power that is really
        radiated differs from `Σ p` by their cross terms.

    Shaping a constellation:
        The points and the probabilities may both be traced, so the information is differentiable in them.
        Differentiate `mutual_information` for that purpose. The scalar functions and the closed forms also
        work, but they tabulate a traced constellation again on every call, which is slow.
    """

    points: Any
    probabilities: Any
    labels: np.ndarray | None
    name: str
    _static: bool  # whether JAX sees a constant with cached tables, and not two array leaves

    def __init__(
        self,
        points: ArrayLike | Sequence,
        probabilities: ArrayLike | Sequence | None = None,
        labels: ArrayLike | Sequence | None = None,
    ):
        x = as_numbers("points", points, real=False)
        if x.ndim != 1 or not 2 <= x.size <= MAX_POINTS:
            raise ValueError(
                f"`points` has shape {x.shape}; pass a vector of 2 to {MAX_POINTS} real or complex numbers."
            )
        p = np.ones(x.size) if probabilities is None else as_numbers("probabilities", probabilities)
        if p.shape != x.shape:
            raise ValueError(f"`probabilities` has shape {p.shape}; pass one for each of {x.size} points.")
        require_finite("points", x)
        require_nonnegative("probabilities", p)
        if not is_traced((x, p)):
            used = np.asarray(x)[np.asarray(p) > 0]
            if used.size < 2:
                raise ValueError("`probabilities` leaves nothing to send; make at least two positive.")
            if np.unique(used).size < used.size:
                raise ValueError("`points` repeats a point; list each once and add up its probabilities.")
        x, p = _normalised(x, p)
        bits = None if labels is None else _checked_labels(labels, x.size)
        vars(self).update(points=x, probabilities=p, labels=bits, name="custom", _static=False)

    @property
    def is_gaussian(self) -> bool:
        """Whether this is the Gaussian input, which has no points."""
        return self.name == "gaussian"

    @property
    def is_complex(self) -> bool:
        """Whether the points need the complex field. It is False for a Gaussian input, which suits both."""
        return not self.is_gaussian and bool(jnp.iscomplexobj(self.points))

    @property
    def entropy(self) -> Any:
        """The entropy `H(s)` in bits, which is the most that the stream can carry per channel use.

        It is infinite for a Gaussian input.
        """
        if self.is_gaussian:
            return math.inf
        p = _normalised(self.points, self.probabilities)[1]
        xp = jnp if is_traced(p) else np
        return -(p * xp.log2(xp.where(p > 0, p, 1))).sum()

    @property
    def _identity(self) -> tuple:
        """What equality and hashing compare. It is not cached: unless static, the arrays are writable."""
        if self.name != "custom":
            return (self.name,)
        if is_traced((self.points, self.probabilities)):
            return (id(self),)
        arrays = np.asarray(self.points), np.asarray(self.probabilities)
        return *((array.dtype, array.shape, array.tobytes()) for array in arrays), _as_rows(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constellation) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Constellation is immutable; make a new one.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore from a pickle or a deep copy, and make a static constellation's arrays read-only again."""
        arrays = state["points"], state["probabilities"]
        copy = unchecked(*arrays, name=state["name"], static=state["_static"], labels=state.get("labels"))
        vars(self).update(vars(copy))

    def __repr__(self) -> str:
        if self.name == "custom":
            labels = "" if self.labels is None else f", {self.labels.tolist()}"
            return f"Constellation({self.points!r}, {self.probabilities!r}{labels})"
        return f"<Constellation {self.name}>"

    def tree_flatten(self) -> tuple[tuple, Any]:
        return ((), self) if self._static else ((self.points, self.probabilities), _as_rows(self.labels))

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: tuple) -> "Constellation":
        return unchecked(*leaves, name="custom", static=False, labels=static) if leaves else static


Input = Constellation | str
Inputs = Input | Sequence[Input]


def unchecked(
    points: Any, probabilities: Any, *, name: str, static: bool = True, labels: Any = None
) -> Constellation:
    """A Constellation of exactly these numbers, which are neither checked nor normalised.

    If `name` is that of a built-in constellation, `labels` defaults to its Gray labels.
    """
    if static and points is not None:  # a key of cached tables and compiled code must not change
        points, probabilities = _read_only(points), _read_only(probabilities)
    if labels is None and name not in ("custom", "gaussian"):
        labels = _gray_labels(name, len(points))
    labels = None if labels is None else _read_only(labels, int)
    constellation = object.__new__(Constellation)
    vars(constellation).update(
        points=points, probabilities=probabilities, labels=labels, name=name, _static=static
    )
    return constellation


def _read_only(values: Any, dtype: type | None = None) -> np.ndarray:
    array = np.array(values, dtype)
    array.setflags(write=False)
    return array


def _as_rows(labels: np.ndarray | None) -> tuple | None:
    """The labels in a form that can be hashed."""
    return None if labels is None else tuple(map(tuple, labels.tolist()))


def _checked_labels(labels: Any, size: int) -> np.ndarray:
    if is_traced(labels):
        raise ValueError("`labels` is traced; pass a list or a NumPy array (a static argument under jit).")
    bits, width = np.asarray(as_numbers("labels", labels)), size.bit_length() - 1
    if size != 2**width:
        raise ValueError(f"`labels` needs a number of points that is a power of two, and there are {size}.")
    if bits.shape != (size, width):
        raise ValueError(
            f"`labels` has shape {bits.shape}; pass {(size, width)}, a row of bits for each point."
        )
    require("labels", bits, lambda b: (b == 0) | (b == 1), "a bit is 0 or 1")
    if len(np.unique(bits, axis=0)) < size:
        raise ValueError("`labels` repeats a row; give each point its own bits.")
    return _read_only(bits, int)


def _gray_labels(name: str, size: int) -> np.ndarray | None:
    """The Gray labels of a built-in constellation, or None if it has none.

    The reflected binary code runs along the line of a PAM or the circle of a PSK. A QAM grid has one such
    code along each axis, with the in-phase bits first.
    """
    width = size.bit_length() - 1
    on_grid = name.endswith(("qam", "qpsk"))
    if size != 2**width or (on_grid and width % 2 and size != 8):  # cross QAM has no Gray code
        return None
    rows = 2 ** (width // 2) if on_grid else 1
    column, row = np.divmod(np.arange(size), rows)
    code = (column ^ (column >> 1)) * rows + (row ^ (row >> 1))
    return (code[:, None] >> np.arange(width)[::-1]) & 1


def _normalised(points: Any, probabilities: Any) -> tuple[Any, Any]:
    """Points of unit power and probabilities that sum to one. A traced negative probability gives NaN."""
    if is_traced((points, probabilities)):
        probabilities = jnp.where(probabilities >= 0, probabilities, jnp.nan)
    else:
        points = np.array(points, complex if np.iscomplexobj(points) else float)
        probabilities = np.array(probabilities, float)
    probabilities = probabilities / probabilities.sum()
    return points / (probabilities * (points.real**2 + points.imag**2)).sum() ** 0.5, probabilities


def _equiprobable(points: np.ndarray, name: str) -> Constellation:
    return unchecked(*_normalised(points, np.ones(points.size)), name=name)


def _checked_order(q: int) -> int:
    if require_count("q", q, 2) > MAX_POINTS:
        raise ValueError(f"`q` is {q}; a constellation has at most {MAX_POINTS} points.")
    return int(q)


def _grid(columns: int, rows: int) -> np.ndarray:
    """A rectangle of complex points, two apart and centred on zero, listed column by column."""
    return np.add.outer(np.arange(1 - columns, columns, 2), 1j * np.arange(1 - rows, rows, 2)).ravel()


def pam(q: int) -> Constellation:
    """Make a pulse-amplitude modulation (PAM): evenly spaced real points. `pam(2)` is BPSK.

    Args:
        q: the number of points, from 2 to 4096.

    Returns:
        A `Constellation` of equally likely points with unit power, in ascending order. It has Gray labels if
        `q` is a power of two.

    Raises:
        ValueError: if `q` is not an integer in that range.

    Example:
        >>> import jaxwf as wf
        >>> wf.pam(4).points.round(3).tolist()
        [-1.342, -0.447, 0.447, 1.342]
        >>> wf.pam(4).labels.tolist()
        [[0, 0], [0, 1], [1, 1], [1, 0]]
    """
    return _equiprobable(_grid(_checked_order(q), 1).real, "bpsk" if q == 2 else f"{q}-pam")


def qam(q: int) -> Constellation:
    """Make a quadrature amplitude modulation (QAM): complex points on a grid. `qam(4)` is QPSK.

    Square QAM is the quickest to work with, because jaxwf treats it as two independent PAMs.

    Args:
        q: the number of points. A square number from 4 to 4096 gives square QAM, 8 gives a 4 × 2 rectangle,
            and 32, 128, 512 or 2048 gives cross QAM.

    Returns:
        A `Constellation` of equally likely points with unit power. It has Gray labels if `q` is 8 or a power
        of four.

    Raises:
        ValueError: if `q` is none of those numbers.

    Example:
        >>> import jaxwf as wf
        >>> float(wf.qam(16).entropy)
        4.0
    """
    side = math.isqrt(_checked_order(q))
    if side**2 == q:
        points = _grid(side, side)
    elif q == 8:
        points = _grid(4, 2)
    elif q in (32, 128, 512, 2048):
        side = math.isqrt(q * 9 // 8)  # a cross is a square of 6 × 6 blocks without its four corner blocks
        points = _grid(side, side)
        points = points[np.minimum(abs(points.real), abs(points.imag)) < side * 2 // 3]
    else:
        raise ValueError(f"There is no {q}-QAM; `q` must be a square, 8, 32, 128, 512 or 2048.")
    return _equiprobable(points, "qpsk" if q == 4 else f"{q}-qam")


def psk(q: int) -> Constellation:
    """Make a phase-shift keying (PSK): evenly spaced points on the unit circle, of which the first is 1.

    The exceptions are `psk(2)`, which is `pam(2)` and so is real, and `psk(4)`, which is `qam(4)`.

    Args:
        q: the number of points, from 2 to 4096.

    Returns:
        A `Constellation` of equally likely points with unit power. It has Gray labels if `q` is a power of
        two.

    Raises:
        ValueError: if `q` is not an integer in that range.

    Example:
        >>> import jaxwf as wf
        >>> wf.psk(8)
        <Constellation 8-psk>
    """
    if _checked_order(q) in (2, 4):
        return pam(2) if q == 2 else qam(4)
    return _equiprobable(np.exp(2j * np.pi * np.arange(q) / q), f"{q}-psk")


def gaussian() -> Constellation:
    """Make the Gaussian input, which achieves the channel's capacity.

    Returns:
        A `Constellation` of unit power that has no points and no bit labels. It is real in the real field,
        and circularly symmetric in the complex one.

    Example:
        >>> import jaxwf as wf
        >>> wf.gaussian().entropy
        inf
    """
    return unchecked(None, None, name="gaussian")


@functools.cache
def _named(name: str) -> Constellation:
    """The built-in constellation of a name such as "16-QAM" or "qam16", ignoring case and separators."""
    text = re.sub(r"[\s_-]", "", name.lower())
    text = {"bpsk": "2pam", "qpsk": "4qam"}.get(text, text)
    if text == "gaussian":
        return gaussian()
    if match := re.fullmatch(r"(?P<q>\d+)(?P<kind>pam|qam|psk)", text) or re.fullmatch(
        r"(?P<kind>pam|qam|psk)(?P<q>\d+)", text
    ):
        return {"pam": pam, "qam": qam, "psk": psk}[match["kind"]](int(match["q"]))
    raise ValueError(
        f"Unknown constellation {name!r} in `inputs`; use a name such as bpsk, qpsk, 4-pam, 16qam, 8psk "
        "or gaussian, or a Constellation."
    )


def as_constellation(value: Any) -> Constellation:
    """A name or a Constellation as a Constellation, which is static unless its arrays are traced."""
    if isinstance(value, str):
        return _named(value)
    if hasattr(value, "choices"):  # an `AdaptiveModulation`, which lives in a higher layer
        raise ValueError(
            "An AdaptiveModulation can only be the whole `inputs` of a Problem or an Observation. Pass the "
            "constellations of one choice here, or score a schedule with evaluate(..., modulation=...)."
        )
    if not isinstance(value, Constellation):
        raise ValueError(
            f"Unknown constellation {value!r} in `inputs`; use a name such as '16qam', or wrap your points "
            "in Constellation(points)."
        )
    if value._static or is_traced(value):
        return value
    return unchecked(value.points, value.probabilities, name="custom", labels=value.labels)


def as_streams(inputs: Any, default_count: int) -> tuple[Constellation, ...]:
    """One constellation per stream. A single input is repeated `default_count` times."""
    if isinstance(inputs, str) or not isinstance(inputs, Sequence):
        return (as_constellation(inputs),) * default_count
    if not inputs:
        raise ValueError("`inputs` is empty; give one constellation, or one for each stream.")
    return tuple(as_constellation(value) for value in inputs)


def resolve_field(field: str | None, streams: Sequence[Constellation], channel: Any = 0.0) -> Field:
    """The `field` that was asked for. The default is complex if the channel or any stream is complex."""
    needs_complex = jnp.iscomplexobj(channel) or any(stream.is_complex for stream in streams)
    if field not in (None, "real", "complex"):
        raise ValueError(f"`field` is {field!r}; use 'real', 'complex' or None.")
    if field == "real" and needs_complex:
        raise ValueError("`field` is 'real' but the channel or a constellation is complex; use 'complex'.")
    return "complex" if needs_complex or field == "complex" else "real"


def prelog(field: Field) -> float:
    """The factor c in the capacity `c log(1 + snr)` and in the I-MMSE relation `dI/dsnr = c mmse`."""
    return 0.5 if field == "real" else 1.0


def _square_side(constellation: Constellation) -> int | None:
    """The number of points along one side of a built-in square QAM; None for any other constellation."""
    side = math.isqrt(constellation.points.size)
    is_square = constellation.name.endswith(("qam", "qpsk")) and side**2 == constellation.points.size
    return side if is_square else None


def real_factor(constellation: Constellation) -> tuple[Factor, int]:
    """A finite constellation as a `Factor` in real coordinates, and the number of copies of that factor.

    Square QAM is two independent copies of a PAM. The PAM is returned at unit power, and the caller gives
    each copy half of the stream's power. Any other constellation is a single factor.
    """
    if side := _square_side(constellation):
        return real_factor(pam(side))[0], 2
    points, probabilities = _normalised(constellation.points, constellation.probabilities)
    xp = jnp if is_traced(points) else np
    if xp is np:
        points, probabilities = points[probabilities > 0], probabilities[probabilities > 0]
    else:
        # A traced shape cannot drop unused points. They get a probability that is too small to matter, but
        # whose logarithm is finite.
        probabilities = probabilities + 1e-18
    points = points - (probabilities * points).sum()
    parts = [points.real, points.imag] if constellation.is_complex else [points]
    return Factor(xp.stack(parts, -1), probabilities), 1


def require_labels(constellation: Constellation) -> np.ndarray:
    """The constellation's bit labels. Raises an error that names the remedy if there are none."""
    if constellation.labels is None:
        remedy = "pass Constellation(points, labels=...)"
        if constellation.is_gaussian:
            remedy = "use a finite constellation such as '16qam'"
        raise ValueError(
            f"The {constellation.name} constellation in `inputs` has no bit labels, which the 'bitwise' and "
            f"'linear' receivers need; {remedy}, or use the 'joint' receiver."
        )
    return constellation.labels


def factor_labels(constellation: Constellation) -> np.ndarray:
    """The bits of each point of `real_factor(constellation)[0]`; for square QAM, those of its PAM."""
    labels = require_labels(constellation)
    if side := _square_side(constellation):
        return factor_labels(pam(side))
    return labels if is_traced(constellation) else labels[np.asarray(constellation.probabilities) > 0]
