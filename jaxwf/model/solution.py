"""What every solver returns."""

import dataclasses
from typing import Any

import jax
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from jaxwf.constellations import Field

# The arrays of a Solution, by their leading axes. `modulation` has either; see `modulation_shape`.
BY_CHANNEL = ("powers", "rotations", "precoders")
BY_SLOT = ("bits", "log_level", "battery", "overflow", "duty")
SCALARS = ("total_bits", "stderr", "converged")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Solution:
    """A schedule and its score, as an immutable pytree. `...` is `N`, or `N F` with subcarriers.

    Attributes:
        powers: `p` while the radio is on, shaped like the problem's gains.
        rotations: `V`, orthogonal or unitary.
        precoders: `B = U diag(sqrt(p)) Vᴴ`. For a problem given by gains, `U = I`.
        modulation: the index of the choice in the problem's `AdaptiveModulation`: `(N,)`, or `(N, F)` if each
            subcarrier chooses. It is zero for fixed inputs.
        duty: the share of each slot with the radio on; 1 throughout unless its circuits draw power.
        bits: bits per channel use in each slot, summed over subcarriers, on the problem's receiver. Time with
            the radio off counts as channel uses that carry nothing.
        total_bits: their sum.
        stderr: the standard error of `total_bits`; zero where it comes from quadrature.
        log_level: the natural log of each slot's water level; infinite where energy is left over.
        battery: joules left after each slot.
        overflow: joules of each arrival that a full battery could not take.
        converged: whether the input was valid and the solver met its tolerance.
        stats: the solver's own diagnostics. With `hardware`, also each slot's joules: `radiated`,
            `amplifier_loss`, `circuits`, `idle`, `leaked`, `charging_loss`, and the unpaid `brownout`.
        field: the field that the bits refer to.
    """

    powers: Float[Array, "... K"]
    rotations: Inexact[Array, "... K K"]
    precoders: Inexact[Array, "... tx K"]
    bits: Float[Array, " N"]
    total_bits: Float[Array, ""]
    stderr: Float[Array, ""]
    log_level: Float[Array, " N"]
    battery: Float[Array, " N"]
    overflow: Float[Array, " N"]
    converged: Bool[Array, ""]
    stats: dict[str, Any]
    field: Field = dataclasses.field(metadata={"static": True})
    # A program may build a Solution without these two, and an old pickle lacks them.
    duty: Float[Array, " N"] = None  # type: ignore[assignment]
    modulation: Int[Array, "..."] = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return (
            f"Solution(total_bits={self.total_bits}, stderr={self.stderr}, converged={self.converged}, "
            f"field={self.field!r})"
        )
