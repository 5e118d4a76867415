"""The constellations of --inputs, fixed or as choices of modulation, and the choices' names in reports.

    16qam                  fixed, on every stream
    16qam,qpsk             fixed, with commas between the streams
    qpsk,qpsk/256qam,off   choices, with slashes between them; `off` is a silent stream
    qpsk/16qam             choices, each on every stream
    ladder, ladder:8       the usual choices of a radio: all, or those of at most 8 bits per symbol vector

No shell gives any of these signs a meaning, so none of the forms needs quotes.
"""

import math
import re
from typing import Literal

import numpy as np

from jaxwf.cli.options import Options
from jaxwf.constellations import Constellation, Field, as_constellation
from jaxwf.information.receivers import DEFAULT_RECEIVER, receiver_named
from jaxwf.model.modulation import (
    AdaptiveModulation,
    Choice,
    ProblemInputs,
    choices_of,
    constellations_of,
    is_per_subcarrier,
    ladder,
    sent,
)
from jaxwf.model.solution import Solution

MAX_LADDER_CHOICES = 128
"""A solver tries every choice in every channel. This admits the whole ladder for five streams, with 125."""

_SILENT = "off"
_EXAMPLE = "qpsk,qpsk/16qam,16qam/256qam,off"


def parse_inputs(text: str, streams: int, options: Options) -> ProblemInputs:
    """The inputs that `text` describes. A lone name and the ladder are for this number of `streams`."""
    text = text.strip().lower()
    inputs: ProblemInputs
    if text.startswith("ladder"):
        inputs = AdaptiveModulation(_preset(text, streams, options), _per(options))
    else:
        choices = _listed(text, streams)
        is_fixed = len(choices) == 1 and None not in choices[0]
        inputs = sent(choices[0]) if is_fixed else AdaptiveModulation(choices, _per(options))
    needs_labels = receiver_named(options.receiver or DEFAULT_RECEIVER).decodes_bits
    if needs_labels and (bare := [s.name for s in constellations_of(inputs) if s.labels is None]):
        raise ValueError(
            f"`inputs` has {bare[0]}, which has no bit labels for `receiver` {options.receiver}. Give a PAM, "
            "PSK or square QAM whose size is a power of two, or `receiver` joint."
        )
    return inputs


def _per(options: Options) -> Literal["slot", "subcarrier"]:
    return "subcarrier" if options.per_subcarrier else "slot"


def _listed(text: str, streams: int) -> list[Choice]:
    """The choices that `text` spells out. Fixed inputs are a single one."""
    choices = [tuple(map(_stream, part.split(","))) for part in text.split("/")]
    # A lone name beside longer choices could mean one stream or all of them, so it is refused too.
    if len({len(choice) for choice in choices}) > 1:
        raise ValueError(
            f"The choices of `inputs` differ in length: {text}. Name every stream in each, with {_SILENT} "
            f"for a silent one, as in {_EXAMPLE}."
        )
    if not all(map(sent, choices)):
        raise ValueError(
            f"`inputs` has a choice in which every stream is {_SILENT}. Leave it out: a slot can always stay "
            "silent by taking no power."
        )
    return [choice * streams if len(choice) == 1 else choice for choice in choices]


def _stream(name: str) -> Constellation | None:
    try:
        return None if name.strip() == _SILENT else as_constellation(name)
    except ValueError as error:  # reworded, since the library's message speaks of Python arguments
        forms = f". Choices of modulation are written as {_EXAMPLE}, or as ladder"
        reason = str(error).replace(", or a Constellation", forms).replace("`q`", "the size in `inputs`")
        raise ValueError(reason) from None


def _preset(text: str, streams: int, options: Options) -> list[Choice]:
    """The choices of "ladder" or "ladder:BITS". They are QAM, like the default input, unless told `real`."""
    if not (match := re.fullmatch(r"ladder(?::(\d{1,9}))?", text)):
        raise ValueError(
            f"`inputs` is {text!r}; give ladder alone, or with a whole number, as in ladder:8 for at most 8 "
            "bits per symbol vector."
        )
    field: Field = "real" if options.field == "real" else "complex"
    if not (choices := _ladder(streams, field, int(match[1]) if match[1] else math.inf)):
        least = "1 bit of BPSK" if field == "real" else "2 bits of QPSK"
        raise ValueError(f"`inputs` {text} has no choices: the ladder starts with the {least}. Allow more.")
    return choices


def _ladder(streams: int, field: Field, most_bits: float) -> list[Choice]:
    """`ladder`, unless that has too many choices.

    Listing a ladder takes a time that grows as the fifth power of the streams. So streams are added one at a
    time, until there are too many choices, or until `most_bits` leaves any further stream silent.
    """
    choices: list[Choice] = []
    for count in range(1, streams + 1):
        longer = ladder(count, field, most_bits)
        if len(longer) == len(choices):
            break
        if len(choices := longer) > MAX_LADDER_CHOICES:
            raise ValueError(
                f"The ladder for {streams} streams has more than {MAX_LADDER_CHOICES} choices. Limit the "
                "bits per symbol vector, as in `inputs` ladder:8, or list the choices in `inputs`."
            )
    return [choice + (None,) * (streams - len(choice)) for choice in choices]


def ladder_beside(
    fixed: tuple[Constellation, ...], field: Field, options: Options
) -> tuple[AdaptiveModulation, str]:
    """The choices that a radio with the peak rate of the `fixed` inputs would have, and their description.

    The fixed inputs are always among them, so the ordered closed form can only gain by choosing.
    """
    if any(stream.is_gaussian for stream in fixed):
        raise ValueError(
            "A Gaussian input has no number of bits for the ladder to match. Give finite `inputs`, or "
            "`inputs` ladder."
        )
    bits = sum(math.log2(stream.points.size) for stream in fixed)
    choices = _ladder(len(fixed), field, bits)
    description = f"the ladder up to {bits:.4g} bits per symbol vector"
    # The ordered closed form puts the larger constellations of a choice on the stronger modes.
    if tuple(sorted(fixed, key=lambda stream: -stream.points.size)) not in choices:
        choices.append(fixed)
        description += ", and the fixed inputs"
    return AdaptiveModulation(choices, _per(options)), description


def stream_names(choice: Choice) -> list[str]:
    """The names that --inputs takes for a choice's streams, such as ["256-qam", "off"]."""
    return [_SILENT if stream is None else stream.name for stream in choice]


def choice_counts(inputs: ProblemInputs, solution: Solution) -> np.ndarray:
    """`(N, choices)`: whether a slot sends with each choice, or on how many subcarriers if each has its own.

    A slot or subcarrier without power has an index too, which is not counted.
    """
    slots, choices = len(solution.bits), len(choices_of(inputs))
    index = np.asarray(solution.modulation).reshape(slots, -1)
    sends = np.asarray(solution.powers).reshape(*index.shape, -1).any(-1)
    places = (np.arange(slots)[:, None] * choices + index)[sends]
    return np.bincount(places, minlength=slots * choices).reshape(slots, choices)


def slot_descriptions(inputs: ProblemInputs, solution: Solution) -> list[str]:
    """What each slot sends, without commas: "256-qam+off", "12 x qpsk+qpsk / 18 x 16-qam+off" or "none"."""
    names = ["+".join(stream_names(choice)) for choice in choices_of(inputs)]
    form = "{count} x {name}" if is_per_subcarrier(inputs) else "{name}"
    return [
        " / ".join(form.format(count=row[c], name=names[c]) for c in np.flatnonzero(row)) or "none"
        for row in choice_counts(inputs, solution)
    ]
