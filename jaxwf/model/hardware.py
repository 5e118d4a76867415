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
    """What a real node draws and loses besides the power that it radiates. Pass it to `Problem`.

    The defaults describe the paper's ideal node. In a slot of length T, the radio is on for the share `duty`,
    its duty cycle, and then radiates the powers p:

        stored     = battery[n - 1] × exp(-leakage × T)
        available  = min(stored + energy[n], capacity)
        left       = available - idle[n] - T × duty × (circuit_power + Σ p / amplifier_efficiency) ≥ 0
        battery[n] = left - (1 - charge_efficiency) × max(left - stored, 0)
        bits[n]    = duty × rate(p),  with Σ p ≤ peak_power

    Here `idle[n]` is `T × idle_power`, except in a brown-out. A `Hardware` is an immutable pytree. Each
    figure is one number and may be traced, so the gradient of the optimum says what a better part is worth.

    Attributes:
        circuit_power: the watts that the radio draws while it is on, besides its amplifier.
        amplifier_efficiency: the share of the amplifier's input that is radiated, above 0 and at most 1.
        idle_power: the watts that the node draws all the time, whether the radio is on or off.
        leakage: the battery's rate of self-discharge, per second. A loss of 5% per day is
            `-log(0.95) / 86400`.
        charge_efficiency: the share of fresh energy that reaches the battery, above 0 and at most 1. Energy
            that is used in the slot of its arrival loses nothing.

    Raises:
        ValueError: if a figure is not one number, or is negative, infinite or outside its range.

    Example:
        Two joules cannot pay for 4 W of circuits throughout a slot of one second, so the radio sends a burst.

        >>> import jaxwf as wf
        >>> node = wf.Hardware(circuit_power=4.0)
        >>> problem = wf.Problem(gains=[[1.0]], energy=[2.0], inputs="gaussian", hardware=node)
        >>> solution = wf.mercury_water_flowing(problem)
        >>> solution.duty.round(2).tolist(), solution.powers.round(1).tolist()
        ([0.25], [[4.0]])

    Energy accounts:
        With hardware, a solution's `stats` hold the joules of each slot, in arrays of shape `(N,)`, under the
        keys `radiated`, `amplifier_loss`, `circuits`, `idle`, `leaked` and `charging_loss`. Together with
        `battery` and `overflow`, these account for every arrival. `stats["brownout"]` holds the idle energy
        that went unpaid.

    Brown-outs:
        A *brown-out* is a slot that cannot pay all of its idle energy. An offline schedule must pay as much
        as a node that never transmits would pay, so transmitting never adds to a brown-out. A node that is
        going to brown out therefore stays silent for as long as its charge could still help. If a schedule is
        unexpectedly empty, look at `stats["brownout"]`.

        That rule has a tolerance, which is the same in both precisions: no charge is kept against a brown-out
        if all of it would pay less than 10⁻⁶ of one slot's idle energy there. A leaking battery passes on
        some share of every joule, however long ago it was saved. Without the tolerance, a remainder as small
        as a rounding error could silence hundreds of slots.

        An online policy cannot foresee a brown-out. It pays `T × idle_power`, or all that is `available`, and
        so may brown out more than a silent node does. See `simulate`.

    What each function does with hardware:
        - The closed forms, `upper_bound`, `certify`, `cvxpy_baseline`, `optimize_powers` and
          `optimize_precoders` optimise over the duty cycle too.
        - `no_precoding` bursts by a rule that uses no channel state information.
        - `online` and `adaptive_online` spend each slot's energy in the most efficient burst.
        - `evaluate` scores any duty cycle that you give it.
        - `project` is exact only without circuit power.
        - The algorithms `"nda"` and `"fsa"` refuse all but ideal hardware.
        - `optimize_precoders` with an `objective` refuses a circuit power, since the objective sees no duty
          cycle.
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
        """List the five figures by name.

        Returns:
            A dict from each attribute's name to its value, in the order of the constructor's arguments.
        """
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
