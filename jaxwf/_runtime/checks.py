"""The conversion and the checks of a user's arguments.

A concrete argument that fails a check raises an error that names the argument, the cause and the remedy. A
traced argument cannot be checked here, so its caller must turn the result into NaN with `arrays.nan_unless`.
"""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf._runtime.compiling import seeded_key
from jaxwf._runtime.tracing import is_traced


def is_known_false(condition: Any) -> bool:
    """Whether `condition` is concrete and false. A traced condition is unknown, so it gives False."""
    return not is_traced(condition) and not condition


def as_numbers(name: str, value: Any, *, real: bool = True) -> Any:
    """The argument called `name` as a NumPy or JAX array of numbers.

    Concrete values that are not JAX arrays go to NumPy, so that they can still be checked inside a trace.
    """
    try:
        if not isinstance(value, jax.Array):
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        numeric = value.dtype == bool or jnp.issubdtype(value.dtype, jnp.number)
    except (TypeError, ValueError):
        numeric = False
    if not numeric:
        raise ValueError(f"`{name}` is not a rectangular array of numbers; pass one.")
    if real and jnp.iscomplexobj(value):
        raise ValueError(f"`{name}` is complex; pass real numbers.")
    return value


def float_dtype(*values: Any) -> np.dtype:
    """The real dtype to compute in: the widest among `values` but at least float32, or JAX's default."""
    typed = [v.dtype for v in values if hasattr(v, "dtype") and not getattr(v, "weak_type", False)]
    widths = [jnp.finfo(dtype).dtype for dtype in typed if jnp.issubdtype(dtype, jnp.inexact)]
    widest = np.result_type(np.float32, *widths) if widths else np.dtype(float)
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def cast(value: Any, dtype: np.dtype) -> Any:
    """`value` at the precision of the real `dtype`; complex stays complex."""
    with np.errstate(over="ignore"):  # an overflow shows as inf, which `require` then reports
        return value.astype(np.result_type(dtype, np.complex64) if jnp.iscomplexobj(value) else dtype)


def require(name: str, value: Any, test: Callable[[Any], Any], remedy: str) -> None:
    """Raise if a concrete `value` has an element that fails `test`."""
    if is_traced(value):
        return
    value = np.asarray(value)
    passed = test(value)
    if not passed.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(passed), passed.shape))
        found = "NaN" if np.isnan(value[index]) else value[index]
        raise ValueError(f"`{name}`{list(index) or ''} is {found}; {remedy}.")


class Rule(NamedTuple):
    """A test of each element, which works on NumPy and JAX arrays alike, and the advice if it fails."""

    test: Callable[[Any], Any]
    remedy: str


def _is_finite(value: Any) -> Any:
    return jnp.isfinite(value) if isinstance(value, jax.Array) else np.isfinite(value)


FINITE = [Rule(_is_finite, "replace or remove values that are not finite")]
NONNEGATIVE = [
    *FINITE,
    Rule(lambda value: value >= 0, "it cannot be negative: pass linear values, with 0 for none"),
]


def require_rules(name: str, value: Any, rules: list[Rule]) -> None:
    """Raise for the first of the `rules` that a concrete `value` breaks."""
    for rule in rules:
        require(name, value, *rule)


def require_finite(name: str, value: Any) -> None:
    require_rules(name, value, FINITE)


def require_nonnegative(name: str, value: Any) -> None:
    require_rules(name, value, NONNEGATIVE)


def require_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"`{name}` is {value!r}; pass a Python integer of at least {least} (a static argument under jit)."
        )
    if most is not None and int(value) > most:
        raise ValueError(f"`{name}` is {value:,}; pass at most {most:,}.")
    return int(value)


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` is {value!r}; pass True or False (a static argument under jit).")


def as_key(key: Any) -> Array:
    """A typed PRNG key from None (which means seed 0), an integer seed, or a typed or raw JAX key."""
    if key is None or isinstance(key, numbers.Integral):
        return seeded_key(0 if key is None else int(key))
    if hasattr(key, "dtype") and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    raise ValueError("`key` must be one JAX key, such as jax.random.key(0); use jax.vmap for several.")
