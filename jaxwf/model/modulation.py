"""Adaptive modulation: a problem's inputs as a list of *choices*, from which the transmitter picks.

A choice has one constellation for each stream, or None for a stream that stays silent. With the choice mₙ in
slot n, the problem becomes

    maximise Σₙ I(s(mₙ); Hₙ Bₙ s(mₙ) + w) over the precoders Bₙ and the choices mₙ.

Fixed inputs are the case of a single choice. So code that goes through `choices_of` serves both kinds.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal

import jax

from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, Field, Input, as_constellation, as_streams, pam, qam

Choice = tuple[Constellation | None, ...]

_EXAMPLE = "[('qpsk', 'qpsk'), ('16qam', None)]"
_LADDER_SIDES = 2, 4, 8, 16  # points along each real dimension: QPSK to 256-QAM, as in Wi-Fi and 5G


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False, repr=False)
class AdaptiveModulation:
    """Inputs that the transmitter chooses to suit each channel. Pass it to `Problem` as `inputs`.

    Each *choice* has one constellation for every stream, or None for a stream that stays silent. The solvers
    pick a choice together with the powers, and `Solution.modulation` holds its index. A silent stream keeps
    its place in all shapes, and the solvers give its column of the precoder B no power.

    Args:
        choices: a list of the choices. Each is a sequence of K constellations, names or None, with at least
            one stream that is not silent. With `V = I`, stream k uses mode k, and the modes of channel
            matrices are strongest first. So list the larger constellations of a choice first, or pass
            `ordered=True` to `mercury_water_flowing`. The constellations cannot be traced.
        per: `"slot"` if all subcarriers of a slot share one choice, as in Wi-Fi, or `"subcarrier"` if each
            subcarrier has its own.

    Attributes:
        choices: the choices, as a tuple of tuples that hold a `Constellation` or None for each stream.
        per: `"slot"` or `"subcarrier"`.

    Raises:
        ValueError: if there is no choice, if the choices differ in length, or if one is wholly silent.

    Example:
        Two streams suit the first slot's equal gains, and one larger constellation suits the second slot.

        >>> import jaxwf as wf
        >>> choices = wf.AdaptiveModulation([("bpsk", "bpsk"), ("4-pam", None)])
        >>> problem = wf.Problem(gains=[[4.0, 4.0], [8.0, 0.01]], energy=[4.0, 0.0], inputs=choices)
        >>> wf.mercury_water_flowing(problem).modulation.tolist()
        [0, 1]

    What each function does with the choices:
        - `mercury_water_flowing`, `directional_water_filling` and `pool_by_pool` pick the choices with the
          powers, for the most bits on the problem's receiver. No single choice that is held in every slot
          does better. The choices are integers, so the search is nearly always optimal, but not provably so.
        - `optimize_precoders` chooses the rotations too. It refuses `init`, `optimizer` and `objective`.
        - `upper_bound` and `certify` hold for every sequence of choices.
        - `online` and `adaptive_online` choose causally.
        - `simulate` still takes only powers from your policy. Each slot sends the choice that carries the
          most bits with those powers, and any power on a stream that the choice silences is wasted.
        - `evaluate` needs the argument `modulation`, or the solution itself.
        - `project` and `precoders` do not depend on the inputs.
        - `optimize_powers`, `no_precoding`, `cvxpy_baseline`, the algorithms `"nda"` and `"fsa"`, and the
          functions of one channel such as `mutual_information` raise an error that names an alternative.

        All receivers, both fields, the battery's limits, hardware, `jit` and `vmap` work as for fixed inputs.
        Derivatives in the energy, the channels and the hardware hold the choices fixed.
    """

    choices: tuple[Choice, ...]
    per: Literal["slot", "subcarrier"]

    def __init__(
        self, choices: Sequence[Sequence[Input | None]], per: Literal["slot", "subcarrier"] = "slot"
    ) -> None:
        if not isinstance(per, str) or per not in ("slot", "subcarrier"):
            raise ValueError(f"`per` is {per!r}; use 'slot' or 'subcarrier'.")
        if not _is_list(choices):
            raise ValueError(f"`choices` is a {type(choices).__name__}; pass a list such as {_EXAMPLE}.")
        if not choices:
            raise ValueError(f"`choices` is empty; pass at least one choice, as in {_EXAMPLE}.")
        checked = tuple(_checked_choice(number, choice) for number, choice in enumerate(choices))
        for number, choice in enumerate(checked):
            if len(choice) != len(checked[0]):
                raise ValueError(
                    f"`choices` differ in length: choice 0 has {len(checked[0])} streams and choice {number} "
                    f"has {len(choice)}. Give each one input for every stream, with None for a silent one."
                )
        vars(self).update(choices=checked, per=per)

    def __repr__(self) -> str:
        names = [tuple(stream and stream.name for stream in choice) for choice in self.choices]
        return f"AdaptiveModulation({names}, per={self.per!r})"


ProblemInputs = tuple[Constellation, ...] | AdaptiveModulation
"""What a problem or an observation holds as its `inputs`."""


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _checked_choice(number: int, choice: Any) -> Choice:
    if not _is_list(choice):
        raise ValueError(
            f"Choice {number} of `choices` is {choice!r}; give each choice one input for every stream, as in "
            f"{_EXAMPLE}, or [('qpsk',), ('16qam',)] for a single stream."
        )
    streams = tuple(None if stream is None else as_constellation(stream) for stream in choice)
    if not sent(streams):
        raise ValueError(
            f"Every stream of choice {number} in `choices` is silent; leave that choice out. A slot can "
            "always stay silent by taking no power."
        )
    if is_traced(streams):
        raise ValueError(
            f"Choice {number} of `choices` has a traced constellation; build the AdaptiveModulation outside "
            "jit, vmap and grad, or differentiate a constellation with fixed inputs."
        )
    return streams


def as_problem_inputs(inputs: Any, default_count: int) -> ProblemInputs:
    """A user's `inputs`, checked. A single constellation is repeated for `default_count` streams."""
    return inputs if isinstance(inputs, AdaptiveModulation) else as_streams(inputs, default_count)


def choices_of(inputs: ProblemInputs) -> tuple[Choice, ...]:
    return inputs.choices if isinstance(inputs, AdaptiveModulation) else (inputs,)


def stream_count(inputs: ProblemInputs) -> int:
    """K, which counts silent streams too."""
    return len(choices_of(inputs)[0])


def sent(choice: Choice) -> tuple[Constellation, ...]:
    """The constellations of the streams that are not silent."""
    return tuple(stream for stream in choice if stream is not None)


def constellations_of(inputs: ProblemInputs) -> tuple[Constellation, ...]:
    """Every constellation that any choice sends, with repeats."""
    return tuple(stream for choice in choices_of(inputs) for stream in sent(choice))


def is_per_subcarrier(inputs: ProblemInputs) -> bool:
    return isinstance(inputs, AdaptiveModulation) and inputs.per == "subcarrier"


def ladder(streams: int, field: Field, most_bits: float = math.inf) -> list[Choice]:
    """The usual choices of a radio, from the fewest bits per symbol vector up to `most_bits`.

    Each stream is silent or sends one of QPSK, 16-, 64- and 256-QAM; in the real field, BPSK or 4-, 8- or
    16-PAM. No stream has a larger constellation than the stream before it, which rides a stronger mode.

    >>> AdaptiveModulation(ladder(2, "complex", most_bits=4))
    AdaptiveModulation([('qpsk', None), ('qpsk', 'qpsk'), ('16-qam', None)], per='slot')
    """
    rungs = [qam(side**2) if field == "complex" else pam(side) for side in reversed(_LADDER_SIDES)]
    choices = itertools.combinations_with_replacement([*rungs, None], streams)
    bits = {choice: sum(math.log2(stream.points.size) for stream in sent(choice)) for choice in choices}
    return sorted(
        (choice for choice in reversed(bits) if 0 < bits[choice] <= most_bits), key=bits.__getitem__
    )
