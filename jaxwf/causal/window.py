"""The paper's policy: at each event, share the battery over a window of slots.

An event is an arrival or a change of the channel. The policy assumes that neither will come again, so each of
the slots left in the window gets an equal share of the battery, which mercury/waterfilling divides among the
streams.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxwf._runtime.checks import require_count
from jaxwf._runtime.tracing import is_traced
from jaxwf.causal._ratio import ratio
from jaxwf.causal.bursting import best_use
from jaxwf.causal.policy import Observation, Policy


class _Window(NamedTuple):
    gains: Array  # of the slot before
    left: Array  # slots of the window still to come


@jax.jit
def _init(window: Array, seen: Observation) -> _Window:
    return _Window(seen.gains, jnp.asarray(window, seen.gains.dtype))


@jax.jit
def _step(window: Array, seen: Observation, state: _Window) -> tuple[Any, _Window]:
    event = (seen.arrival > 0) | (seen.gains != state.gains).any()
    left = jnp.where(event, jnp.asarray(window, state.left.dtype), state.left)
    if seen.remaining is not None:
        left = jnp.minimum(left, seen.remaining)
    # Nothing changes between events, so an equal share of what is left repeats the event's plan.
    state = _Window(seen.gains, jnp.maximum(left - 1, 0))
    return best_use(seen, ratio(seen.battery, left), is_valid=window >= 1), state


def flowing_window(window: int | Array = 11) -> Policy:
    """Make the online policy of Gregori and Payaró, which `online` runs.

    An *event* is an arrival or a change of the gains. At each event, the policy shares the battery by
    mercury/water-filling over the next `window` slots, as if the channel would stay as it is. It takes fewer
    slots if fewer remain. If the window passes without another event, the transmitter is silent until the
    next one.

    Args:
        window: the number of slots over which the battery is shared, at least 1. It may be a traced integer,
            so `jax.vmap` can try several windows.

    Returns:
        A `Policy`, to pass to `simulate` or to step by hand.

    Raises:
        ValueError: if `window` is not one positive integer. A traced window below 1 gives NaN powers.

    Example:
        >>> import jaxwf as wf
        >>> policy = wf.policies.flowing_window(4)
        >>> seen = wf.policies.Observation(gains=[1.0, 0.0], arrival=8.0, battery=8.0, inputs="gaussian")
        >>> powers, state = policy.step(seen, policy.init(seen))
        >>> powers.round(3).tolist()  # a quarter of the battery, all on the stream that has a gain
        [2.0, 0.0]
    """
    if isinstance(window, jax.Array) and window.ndim == 0 and not is_traced(window):
        window = window.item()
    if not is_traced(window):
        window = min(require_count("window", window), jnp.iinfo(jnp.int32).max)  # no problem is longer
    elif jnp.ndim(window) or not jnp.issubdtype(jnp.result_type(window), jnp.integer):
        raise ValueError("`window` must be one integer; use jax.vmap for several.")
    return Policy(Partial(_init, window), Partial(_step, window))
