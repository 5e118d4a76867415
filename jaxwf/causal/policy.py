"""What a transmitter sees in a slot, and the form of a rule that turns that into powers."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwf._runtime.checks import as_numbers, cast, float_dtype, require, require_nonnegative, require_rules
from jaxwf.constellations import Field, Inputs, resolve_field
from jaxwf.information.receivers import DEFAULT_RECEIVER, receiver_named
from jaxwf.model.declared_fields import DURATION, LIMIT
from jaxwf.model.hardware import Hardware, checked_hardware
from jaxwf.model.modulation import (
    AdaptiveModulation,
    ProblemInputs,
    as_problem_inputs,
    constellations_of,
    stream_count,
)

_LEAVES = (
    "gains",
    "arrival",
    "battery",
    "inputs",
    "remaining",
    "slot_duration",
    "capacity",
    "peak_power",
    "hardware",
)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Observation:
    """What the transmitter knows at the start of one slot, as an immutable pytree.

    `simulate` makes one for every slot and passes it to the policy. Make one yourself to step a `Policy` by
    hand. Every argument becomes an attribute of the same name, and the numbers become JAX arrays with the
    precision of `gains`.

    Args:
        gains: this slot's linear power gains, of shape `(K,)` for K streams, or `(F, K)` with F subcarriers.
        arrival: the joules that have just arrived, including any that the battery could not take.
        battery: the joules that this slot can spend, including the arrival. `simulate` leaves out this slot's
            idle energy and the reserve.
        inputs: one constellation for all streams, a sequence with one per stream, or an `AdaptiveModulation`,
            as for `Problem`. The attribute is a tuple of K constellations, or the `AdaptiveModulation`.
        remaining: the number of slots that are left, counting this one, or None if no end is known.
        slot_duration: the length of a slot in seconds.
        capacity: the battery's capacity in joules, or None for no limit.
        peak_power: the limit in watts on this slot's power, summed over streams and subcarriers, or None for
            no limit.
        field: `"real"` or `"complex"`. By default the field is complex if any constellation is.
        hardware: the node's `Hardware`, or None for an ideal node.
        receiver: the receiver whose bits count, which is `"joint"`, `"bitwise"` or `"linear"`. The built-in
            policies use it only to choose the modulation.

    Raises:
        ValueError: if an argument has the wrong shape or an impossible value, such as a negative energy, or
            if `inputs` and `gains` differ in their number of streams.

    Example:
        >>> import jaxwf as wf
        >>> seen = wf.policies.Observation(gains=[2.0, 0.5], arrival=3.0, battery=4.0, inputs="qpsk")
        >>> float(seen.battery), seen.field
        (4.0, 'complex')
    """

    gains: Array
    arrival: Array
    battery: Array
    inputs: ProblemInputs
    remaining: Array | None
    slot_duration: Array
    capacity: Array | None
    peak_power: Array | None
    field: Field
    hardware: Hardware | None = None
    receiver: str = DEFAULT_RECEIVER

    def __init__(
        self,
        *,
        gains: ArrayLike | list,
        arrival: ArrayLike,
        battery: ArrayLike,
        inputs: Inputs | AdaptiveModulation,
        remaining: ArrayLike | None = None,
        slot_duration: ArrayLike = 1.0,
        capacity: ArrayLike | None = None,
        peak_power: ArrayLike | None = None,
        field: Field | None = None,
        hardware: Hardware | None = None,
        receiver: str = "joint",
    ) -> None:
        dtype = float_dtype(gains)
        given = {"gains": gains, "arrival": arrival, "battery": battery, "slot_duration": slot_duration}
        optional = {"remaining": remaining, "capacity": capacity, "peak_power": peak_power}
        given |= {name: value for name, value in optional.items() if value is not None}
        arrays = {name: cast(as_numbers(name, value), dtype) for name, value in given.items()}
        for name, value in arrays.items():
            _check(name, value)
        count = arrays["gains"].shape[-1]
        streams = as_problem_inputs(inputs, count)
        if stream_count(streams) != count:
            raise ValueError(
                f"`inputs` has {stream_count(streams)} constellations but `gains` has {count} streams; "
                "give one for each."
            )
        receiver_named(receiver).require_inputs(constellations_of(streams))
        stored = {name: jnp.asarray(value) for name, value in arrays.items()}
        vars(self).update(
            optional | stored,
            inputs=streams,
            field=resolve_field(field, constellations_of(streams)),
            receiver=receiver,
            hardware=checked_hardware(hardware, dtype),
        )

    # JAX rebuilds pytrees around placeholders and batched leaves, which the constructor would refuse.
    def tree_flatten(self) -> tuple[list, tuple[Field, str]]:
        return [getattr(self, name) for name in _LEAVES], (self.field, self.receiver)

    @classmethod
    def tree_unflatten(cls, static: tuple[Field, str], leaves: Any) -> "Observation":
        observation = object.__new__(cls)
        vars(observation).update(zip(_LEAVES, leaves, strict=True), field=static[0], receiver=static[1])
        return observation


def _check(name: str, value: Any) -> None:
    if value.ndim not in ((1, 2) if name == "gains" else (0,)) or not value.size:
        form = "one slot's, (K,) or (F, K)" if name == "gains" else "one number"
        raise ValueError(f"`{name}` has shape {value.shape}; pass {form}.")
    if name in ("capacity", "peak_power"):
        require_rules(name, value, LIMIT)
    elif name == "remaining":
        require(name, value, lambda v: v >= 1, "count this slot too, or pass None if no end is known")
    else:
        require_nonnegative(name, value)
    if name == "slot_duration":
        require_rules(name, value, DURATION)


class Policy(NamedTuple):
    """A causal policy with a state, as a pair of pure functions.

    Pass it to `simulate`, or step it by hand as in the example. A policy without a state needs no `Policy`,
    since `simulate` also takes a plain function from an `Observation` to powers.

    Attributes:
        init: the function `init(observation)`, which is given the first slot's `Observation` and returns the
            first state. The state is any pytree of arrays.
        step: the function `step(observation, state)`, which is called for every slot, including the first,
            and returns `(powers, state)`. The powers are in watts, with the shape of `observation.gains`, and
            the state must keep its shapes and types. In place of the powers, it may return the pair
            `(powers, duty)`, where the duty cycle is the share of the slot, from 0 to 1, in which the radio
            is on. The built-in policies return that pair if the observation has `hardware`.

    Example:
        To run a policy one slot at a time, keep the battery yourself, and leave out `remaining` if no end is
        known. The state of a built-in policy has a fixed size, so a step costs the same however long the
        policy has run.

        >>> import jaxwf as wf
        >>> policy, state, battery = wf.policies.flowing_window(3), None, 0.0
        >>> for gains, arrival in [([2.0, 0.5], 3.0), ([0.1, 0.2], 0.0), ([1.0, 3.0], 1.0)]:
        ...     battery += arrival
        ...     seen = wf.policies.Observation(
        ...         gains=gains, arrival=arrival, battery=battery, inputs="gaussian"
        ...     )
        ...     powers, state = policy.step(seen, policy.init(seen) if state is None else state)
        ...     battery = max(battery - float(powers.sum()), 0.0)  # a slot lasts 1 s
        ...     print([round(power, 2) for power in powers.tolist()], round(battery, 2))
        [1.0, 0.0] 2.0
        [0.0, 0.67] 1.33
        [0.06, 0.72] 1.56
    """

    init: Callable[[Observation], Any]
    step: Callable[[Observation, Any], tuple[Any, Any]]


class SelfReserving(Policy):
    """A policy that keeps its own reserve for the idle power, so that `simulate` keeps none by default."""
