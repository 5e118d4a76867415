"""What a real node draws and loses besides the power that it radiates. The equations are in `battery`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf._runtime.arrays import on_device
from jaxwf._runtime.checks import as_numbers, require
from jaxwf._runtime.tracing import is_traced

EFFICIENCIES = "amplifier_efficiency", "charge_efficiency"


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Hardware:
    """The figures of a transmitter and its store, as an immutable pytree. The defaults are the ideal node.

    Each is one number, and may be traced, so the optimum is differentiable in it.

    Attributes:
        circuit_power: watts that the radio draws while it is on, besides its amplifier.
        amplifier_efficiency: the share of the amplifier's input that is radiated.
        idle_power: watts that the node draws all the time, with the radio on or off.
        leakage: per second. Over a time t the store keeps `exp(-leakage × t)` of its charge.
        charge_efficiency: the share of fresh energy that reaches the store. What is used at once loses none.

    >>> Hardware(circuit_power=0.02, amplifier_efficiency=0.3).leakage
    0.0
    """

    circuit_power: Any = 0.0
    amplifier_efficiency: Any = 1.0
    idle_power: Any = 0.0
    leakage: Any = 0.0
    charge_efficiency: Any = 1.0

    def __post_init__(self) -> None:
        for name, given in self.figures().items():
            value = as_numbers(name, given)
            if value.shape:
                raise ValueError(f"`{name}` has shape {value.shape}; pass one number, or use jax.vmap.")
            remedy = (
                "pass a share above 0 and at most 1, such as 0.3 for 30%"
                if name in EFFICIENCIES
                else "pass a finite number of at least 0"
            )
            require(name, value, lambda v, name=name: _in_range(name, v), remedy)  # type: ignore[misc]

    def figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in FIGURES}

    # JAX rebuilds pytrees around placeholders, batches and gradients, which the constructor would refuse.
    def tree_flatten_with_keys(self) -> tuple[list, None]:
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in self.figures().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Hardware":
        hardware = object.__new__(cls)
        vars(hardware).update(zip(FIGURES, leaves, strict=True))
        return hardware


FIGURES = tuple(field.name for field in dataclasses.fields(Hardware))


def _in_range(name: str, value: Any) -> Any:
    return (value > 0) & (value <= 1) if name in EFFICIENCIES else (value >= 0) & (value < np.inf)


def checked_hardware(hardware: Any, dtype: np.dtype) -> Hardware | None:
    """A user's argument, with its figures as arrays of `dtype`."""
    if hardware is None:
        return None
    if not isinstance(hardware, Hardware):
        raise TypeError(f"`hardware` is a {type(hardware).__name__}; pass jaxwf.Hardware(...), or None.")
    # Checked again, since an optimiser's update or the cast may have left the range.
    with np.errstate(over="ignore"):
        cast = Hardware(**{name: as_numbers(name, x).astype(dtype) for name, x in hardware.figures().items()})
    return jax.tree.map(on_device, cast)


def is_ideal(hardware: Hardware | None) -> bool:
    """Whether it is known to lose nothing. Traced figures are not, since their derivatives count."""
    if hardware is None or is_traced(hardware):
        return hardware is None
    return all(float(value) == (name in EFFICIENCIES) for name, value in hardware.figures().items())


def is_valid(hardware: Hardware) -> Array:
    """What the constructor checks, for figures that a trace hid from it."""
    return jnp.stack([_in_range(name, value) for name, value in hardware.figures().items()]).all()
