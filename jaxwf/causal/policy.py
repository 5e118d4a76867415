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
    """What the transmitter knows at the start of a slot, as an immutable pytree.

    Attributes:
        gains: of this slot, `(K,)`, or `(F, K)` with subcarriers.
        arrival: joules that have just arrived, including any that the battery could not take.
        battery: joules that can be spent, with the arrival. This slot's idle energy is left out, and so is
            the `reserve` of `simulate`.
        inputs: one constellation a stream, or an `AdaptiveModulation`; the constructor takes what `Problem`
            takes.
        remaining: slots left, counting this one; None if no end is known.
        slot_duration: seconds.
        capacity: joules that the battery holds, or None.
        peak_power: the most that `Σ p` may be in this slot, or None.
        field: "real" or "complex".
        hardware: the node's figures, or None for an ideal one.
        receiver: whose bits count. The built-in policies need it only to choose the modulation.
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
    """A causal policy as two pure functions.

    Attributes:
        init: `observation -> state`, given the first slot's observation. The state is any pytree of arrays.
        step: `(observation, state) -> (powers, state)`, for every slot including the first. The powers are
            shaped like `observation.gains`, and the state keeps its shapes and types. In place of the powers,
            the pair `(powers, duty)` turns the radio on for only that share of the slot.
    """

    init: Callable[[Observation], Any]
    step: Callable[[Observation, Any], tuple[Any, Any]]


class SelfReserving(Policy):
    """A policy that keeps its own reserve for the idle power, so that `simulate` keeps none by default."""
