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
    """A schedule of precoders and the bits that it carries, as every solver and policy returns them.

    A solution is an immutable pytree. In the shapes below, N counts the slots and K the streams, and `...`
    stands for `N`, or for `N, F` with F subcarriers.

    Attributes:
        powers: the watts p of each mode while the radio is on, of shape `(..., K)` like the problem's gains.
            They are zero in a slot whose `duty` is zero.
        rotations: the orthogonal or unitary matrices V, of shape `(..., K, K)`. Mode m sends entry m of
            `Vᴴ s`.
        precoders: the matrices `B = U diag(√p) Vᴴ`, of shape `(..., tx, K)`. For a problem given by gains,
            `U = I` and `tx = K`.
        bits: the bits per channel use of each slot on the problem's receiver, summed over subcarriers, of
            shape `(N,)`. Time with the radio off counts as channel uses that carry nothing.
        total_bits: the sum of `bits`, a scalar. It is not multiplied by a symbol rate.
        stderr: the standard error of `total_bits` in bits, a scalar. It is zero if the bits come from
            quadrature and not from Monte Carlo.
        log_level: the natural logarithm of each slot's water level W in watts, of shape `(N,)`.
        battery: the joules that are left after each slot, of shape `(N,)`.
        overflow: the joules of each arrival that a full battery could not take, of shape `(N,)`.
        converged: a boolean scalar that says whether the problem was valid and the solver met its tolerance.
            Check it after a call under `jit` or `vmap`, where an invalid problem gives NaN and no error.
        stats: a dict of diagnostics, whose keys each solver documents. If the problem has `hardware`, it also
            holds the energy accounts that `Hardware` lists.
        field: `"real"` or `"complex"`, the field that the bits refer to.
        duty: the duty cycle, which is the share of each slot in which the radio is on, of shape `(N,)`. A
            solver lowers it to save the circuit power.
        modulation: the index of each slot's choice in the problem's `AdaptiveModulation`, of shape `(N,)`, or
            `(N, F)` if each subcarrier chooses. It is zero for fixed inputs, and has no meaning in a slot
            without power.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [1.0]], energy=[4.0, 0.0], inputs="bpsk")
        >>> solution = wf.mercury_water_flowing(problem)
        >>> solution.bits.round(2).tolist(), solution.battery.round(2).tolist(), bool(solution.converged)
        ([0.72, 0.72], [2.0, 0.0], True)

    Water levels:
        By the KKT conditions, a stream with the gain λ and a positive power p satisfies
        `λ mmse(λ p) = 1 / W`. A saturated constellation needs an enormous level, about `exp(5000)` for BPSK
        at 40 dB, which is why a solution holds `log W`.

        On an ideal node, the Lagrange multiplier of a slot's energy is `c / (W × slot_duration × ln 2)` bits
        per joule, where c is ½ in the real field and 1 in the complex one. That is what one more joule in the
        slot is worth. The exception is an arrival that fills the battery, where one more joule is lost or
        lets the epoch before spend more. An *epoch* is a run of slots with one level.

    Special cases of the level:
        - In a slot that is held at `peak_power`, `log_level` is that of the epoch, and the slot's own streams
          stand lower.
        - It is `+inf` where energy is left over at any level, because of a peak power or because no gain is
          left to spend it on. `optimize_powers` and `optimize_precoders` also give `+inf` where no stream's
          slope is above zero in floating point.
        - A slot that has no energy at all has the level at which a first small amount would be used.
        - With a charging loss, it is the level of the energy that the slot uses last, whether fresh or
          stored.
        - With an `objective` of your own, it is the level at which the bits would have that objective's
          Lagrange multiplier.
        - `simulate`, `no_precoding` and `cvxpy_baseline` do not search for a level. They report the one that
          each slot's powers imply, which is that of the stream with the most to gain.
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
