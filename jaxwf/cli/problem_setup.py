"""Build a Problem from the flags and the input files, with notes on what was read and what was assumed.

The energy comes from a harvest file, and the channels from a file of matrices or of gains. Whichever has no
file is drawn as in the paper's scenario. The size is checked before any array of that size is made.
"""

import dataclasses
import functools
import math
import re
from pathlib import Path

import numpy as np

from jaxwf import scenarios
from jaxwf._runtime.checks import as_key
from jaxwf.cli import modulation, quantities, terminal
from jaxwf.cli.methods import MAX_ASCENT_POWERS, METHODS
from jaxwf.cli.options import TABLE_OPTIONS, ChannelOptions, HarvestOptions, Options, names_of
from jaxwf.io.channels import fit_slots
from jaxwf.io.channels.reader import read_samples
from jaxwf.io.harvest.reader import Samples, read_harvest_samples
from jaxwf.io.limits import check_limit
from jaxwf.io.parsing.files import file_kind, reading
from jaxwf.io.parsing.units import format_duration, parse_duration
from jaxwf.model.hardware import Hardware
from jaxwf.model.modulation import AdaptiveModulation, ProblemInputs, choices_of, stream_count
from jaxwf.model.problem import Problem, gains_shape, receiver_of

MAX_POWERS = 20_000_000
"""The most slots × subcarriers × streams × choices: 160 MB in float64, for each array of that shape."""
MAX_ENTRIES = 80_000_000
"""The most entries in the channels, the rotations or the precoders: 1.3 GB each, if complex."""

# The paper's scenario, which supplies whatever the flags and files leave open.
_PAPER_INPUTS = ("bpsk", "4-pam", "16-pam", "32-pam")
_PAPER_SLOTS = 100
_PAPER_SLOT_SECONDS = 0.01
_PAPER_PACKETS_PER_SLOT = 0.4
_PAPER_MEAN_WATTS = 10.0
# W/Hz: Boltzmann's constant times 290 K, the temperature at which a noise figure is defined.
_THERMAL_NOISE = 1.380649e-23 * 290


@dataclasses.dataclass(frozen=True)
class Setup:
    """A problem, and the facts about its origin that a report needs."""

    problem: Problem
    harvested: float  # joules, including what the last slot collects and excluding the initial charge
    notes: dict[str, list[str]]  # by topic: "harvest", "channel" and "link"
    counts: dict[str, int] | None  # the harvest reader's tally of the file's samples
    bandwidth: float | None  # hertz
    noise: float | None  # watts in the whole band, if --noise-figure was given
    title: str  # for figures

    @property
    def subcarriers(self) -> int:
        return math.prod(gains_shape(self.problem)[1:-1])

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """`problem.gains`, cached because a problem computes the SVD of its channels on every access."""
        return np.asarray(self.problem.gains)

    def throughput(self, total_bits: float) -> float | None:
        """The mean rate in bits per second, or None without a bandwidth.

        The subcarriers share the band. Each hertz gives one complex or two real channel uses per second.
        """
        if self.bandwidth is None:
            return None
        uses = self.bandwidth / self.subcarriers * (2 if self.problem.field == "real" else 1)
        return total_bits / len(self.problem.energy) * uses


def prepare(options: Options, for_ascent: bool = False, for_ladder: bool = False) -> Setup:
    """The problem that `options` describe.

    Set `for_ascent` if a gradient method will run, since those have a lower limit on the problem's size.
    Set `for_ladder` if a method will run that chooses the modulation even where the inputs are fixed.
    """
    notes: dict[str, list[str]] = {"harvest": [], "channel": [], "link": []}
    samples = _read_channels(options, notes["channel"]) if options.channel_file else None
    inputs = _inputs(options, samples, notes["link"])
    if options.per_subcarrier and not isinstance(inputs, AdaptiveModulation) and not for_ladder:
        raise ValueError(
            "`per_subcarrier` applies to choices of modulation. Give some, as in `inputs` ladder, or leave "
            "it out."
        )
    readings = _read_harvest(options) if options.harvest else None
    if readings:
        slots, duration = readings.slots, readings.slot_duration
    else:
        slots = options.slots or (_PAPER_SLOTS if samples is None or len(samples) == 1 else len(samples))
        duration = _PAPER_SLOT_SECONDS if options.slot is None else parse_duration(options.slot, "slot")
    _check_size(options, slots, samples, inputs, for_ascent)
    trace = readings.on_slots() if readings else None
    if trace and options.harvest:
        notes["harvest"] += [options.harvest.name, *trace.notes, _delay_note(trace.energy[-1])]

    # Rounding first keeps a product that is a rounding error above a whole number from gaining a packet.
    packets = options.packets or math.ceil(round(_PAPER_PACKETS_PER_SLOT * slots, 6))
    power = _PAPER_MEAN_WATTS if options.mean_power is None else options.mean_power
    if trace is None or samples is None:
        key = as_key(options.seed)
        drawn = scenarios.paper(
            key, slots=slots, packets=packets, mean_power=power, inputs=inputs, slot_duration=duration
        )
    energy = trace.arrivals if trace else np.array(drawn.energy)
    harvested = float((trace.energy if trace else energy).sum())
    if trace is None:
        notes["harvest"] += [
            f"no `harvest` file: drawn as in the paper's scenario, with seed {options.seed}",
            f"{packets:,} packets in {slots:,} slots of {format_duration(duration)}, mean power {power:g} W",
        ]
    if samples is None:
        link = np.asarray(drawn.gains)
        notes["channel"] += [
            f"no `channels` or `gains` file: drawn as in the paper's scenario, with seed {options.seed}",
            "independent chi-squared gains of mean 1 in every slot",
        ]
    else:
        link, note = fit_slots(samples, slots, options.extend)
        notes["channel"] += [note] if note else []
    bandwidth = None if options.bandwidth is None else quantities.hertz(options.bandwidth)
    link, noise = _with_link_budget(link, options, bandwidth, notes["channel"])
    energy[0] += options.initial_charge or 0

    problem = Problem(
        link if options.channels else None,
        gains=None if options.channels else link,
        energy=energy,
        inputs=inputs,
        slot_duration=duration,
        hardware=Hardware(**options.hardware()) if options.hardware() else None,
        **options.given("capacity", "peak_power", "field", "receiver"),
    )
    notes["link"][:0] = _describe(problem, options)
    files = [file.name for file in (options.harvest, options.channel_file) if file]
    title = ", ".join(files) or f"The paper's scenario, seed {options.seed}"
    return Setup(problem, harvested, notes, trace.counts if trace else None, bandwidth, noise, title)


def setup_for(name: str, setup: Setup, options: Options) -> Setup:
    """What the method called `name` solves: `setup` itself, or the same link with a ladder of choices.

    Raises a ValueError if the method does not apply to this kind of problem.
    """
    problem, inputs = setup.problem, setup.problem.inputs
    if name == "no-precoding":
        _check_no_precoding(problem)
    if not METHODS[name].chooses_modulation or isinstance(inputs, AdaptiveModulation):
        return setup
    choices, description = modulation.ladder_beside(inputs, problem.field, options)
    _check_choices(options, math.prod(gains_shape(problem)), choices)
    note = f"{name} has {_choices_note(choices)}: {description}"
    notes = setup.notes | {"link": [*setup.notes["link"], note]}
    return dataclasses.replace(setup, problem=problem.replace(inputs=choices), notes=notes)


def _check_no_precoding(problem: Problem) -> None:
    """Refuse what `no_precoding` would, with the remedy in flags."""
    if problem.channels is None:
        raise ValueError("Sending without a precoder needs channel matrices. Give `channels`.")
    antennas = problem.channels.shape[-1]
    if isinstance(problem.inputs, AdaptiveModulation) or len(problem.inputs) != antennas:
        raise ValueError(
            f"Sending without a precoder needs one fixed constellation for each of the {antennas} transmit "
            f"antennas. Give `inputs` such as {','.join(['qpsk'] * antennas)}."
        )
    if not receiver_of(problem).is_estimable(problem.inputs):
        raise ValueError(
            "Without a precoder all streams interfere, and their joint alphabet is too large to score. Give "
            "smaller `inputs`, or `receiver` linear."
        )


def _with_link_budget(
    link: np.ndarray, options: Options, bandwidth: float | None, notes: list[str]
) -> tuple[np.ndarray, float | None]:
    """The channel matrices or power gains `link`, scaled by --gain-db and to unit noise; and the noise power.

    With --noise-figure F, the noise power is k T₀ × bandwidth × F, shared equally among the subcarriers.
    Without that flag, `link` is taken to be scaled to unit noise already, and the noise power is None.
    Matrices hold amplitudes, so they are scaled by the square root of each factor.
    """
    link = link.astype(np.result_type(link, np.float64), copy=False)
    if options.gain_db:
        link = link * 10 ** (options.gain_db / (20 if options.channels else 10))
        notes.append(f"gains scaled by {options.gain_db:+g} dB")
    if bandwidth is None or options.noise_figure is None:
        return link, None
    noise_factor = 10 ** (quantities.decibels("noise_figure", options.noise_figure) / 10)
    noise = _THERMAL_NOISE * bandwidth * noise_factor
    subcarriers = math.prod(link.shape[1 : -2 if options.channels else -1])
    shared = f", shared among {subcarriers:,} subcarriers" if subcarriers > 1 else ""
    notes.append(f"noise of {10 * math.log10(noise / 1e-3):.1f} dBm{shared}")
    return link * (subcarriers / noise) ** (0.5 if options.channels else 1), noise


def _inputs(options: Options, samples: np.ndarray | None, notes: list[str]) -> ProblemInputs:
    """The inputs of --inputs, or the default ones, for the channel's `samples` or else the paper's gains."""
    if samples is None:
        streams, default = len(_PAPER_INPUTS), ",".join(_PAPER_INPUTS)
    else:
        streams = min(samples.shape[-2:]) if options.channels else samples.shape[-1]
        default = "bpsk" if options.field == "real" else "qpsk"
        if options.inputs is None:
            notes.append(f"no `inputs`: {default} was assumed")
    return modulation.parse_inputs(default if options.inputs is None else options.inputs, streams, options)


def _is_workbook(path: Path | None) -> bool:
    if path is None:
        return False
    with reading(path) as file:
        return file_kind(file) == "xlsx"


def _table_options(options: Options, path: Path, other: Path | None) -> dict:
    """The options for reading the table in `path`.

    --sheet applies to both input files, unless the `other` file is a workbook and this one is not.
    """
    given = options.given(*TABLE_OPTIONS)
    if "sheet" in given and _is_workbook(other) and not _is_workbook(path):
        del given["sheet"]
    return given


def _read_harvest(options: Options) -> Samples:
    assert options.harvest
    keywords = options.given(*names_of(HarvestOptions), "slot")
    keywords |= _table_options(options, options.harvest, options.channel_file)
    with terminal.plain_warnings():
        return read_harvest_samples(options.harvest, **keywords)


def _delay_note(last_joules: float) -> str:
    note = "what a slot collects can be spent from the next one on"
    return f"{note}, so the last slot's {last_joules:.4g} J is not" if last_joules > 0 else note


def _read_channels(options: Options, notes: list[str]) -> np.ndarray:
    """The matrices or the gains in the channel file, with one sample per row."""
    assert options.channel_file
    keywords = options.given(*names_of(ChannelOptions))
    keywords |= _table_options(options, options.channel_file, options.harvest)
    own = options.given(*(f"channel_{name}" for name in TABLE_OPTIONS))
    keywords |= {name.removeprefix("channel_"): value for name, value in own.items()}
    try:
        with terminal.plain_warnings():
            samples, taken = read_samples(options.channel_file, bool(options.channels), **keywords)
    except ValueError as error:
        reason = str(error).replace("`read_channels`", "`channels`")
        if options.harvest:  # suggest --channel-sheet and the like, as --sheet affects the harvest file too
            reason = re.sub(rf"`({'|'.join(TABLE_OPTIONS)})`", r"`channel_\1`", reason)
        raise ValueError(reason) from None
    axes = ["rx", "tx"] if options.channels else ["stream"]
    axes = ["sample", "subcarrier"][: samples.ndim - len(axes)] + axes
    sizes = [
        f"{size:,} {axis}" + "s" * (size > 1 and axis not in ("rx", "tx"))
        for size, axis in zip(samples.shape, axes, strict=True)
    ]
    scale = "scaled to unit noise" if options.noise_figure is None else "physical gains"
    notes += [options.channel_file.name, *taken, f"read {' x '.join(sizes)}, taken as {scale}"]
    return samples


def _check_size(
    options: Options, slots: int, samples: np.ndarray | None, inputs: ProblemInputs, for_ascent: bool
) -> None:
    """Refuse a problem that would be too large, given the channel `samples`."""
    streams, subcarriers = stream_count(inputs), 1
    inner: tuple[int, ...] = (streams,)
    if samples is not None:
        inner = samples.shape[-2:] if options.channels else samples.shape[-1:]
        subcarriers = samples[0].size // math.prod(inner)
    # Per channel, the largest of its matrix (rx × tx), its rotation (K × K) and its precoder (tx × K).
    entries = max(math.prod(inner), streams * max(streams, inner[-1]))
    remedy = "Give a longer `slot`." if options.harvest else "Give fewer `slots`."
    what = f"slots x subcarriers x streams ({slots:,} x {subcarriers:,} x {streams:,})"
    check_limit(slots * subcarriers * streams, MAX_POWERS, what, remedy)
    check_limit(slots * subcarriers * entries, MAX_ENTRIES, f"matrix entries for {what}", remedy)
    _check_choices(options, slots * subcarriers * streams, inputs)
    if for_ascent:
        check_limit(
            slots * subcarriers * streams, MAX_ASCENT_POWERS, what, f"{remedy} Or use --method mercury."
        )


def _check_choices(options: Options, powers: int, inputs: ProblemInputs) -> None:
    """Refuse too many choices for a problem with this number of `powers`: a solver tries each everywhere."""
    choices = len(choices_of(inputs))
    what = f"powers x choices of modulation ({powers:,} x {choices:,})"
    fewer = "a longer `slot`" if options.harvest else "fewer `slots`"
    check_limit(powers * choices, MAX_POWERS, what, f"Give {fewer}, or fewer choices in `inputs`.")


def _choices_note(inputs: AdaptiveModulation) -> str:
    count = len(inputs.choices)
    return f"{count} choice{'s' * (count > 1)} of modulation for each {inputs.per}"


def _describe(problem: Problem, options: Options) -> list[str]:
    """Notes on the streams, on the battery and peak power, and on any hardware."""
    inputs, count = problem.inputs, stream_count(problem.inputs)
    if isinstance(inputs, AdaptiveModulation):
        sent = _choices_note(inputs)
    else:
        sent = ", ".join(stream.name for stream in (inputs if len(set(inputs)) > 1 else inputs[:1]))
    limits = [
        "no battery limit" if options.capacity is None else f"battery of {options.capacity:g} J",
        f"{options.initial_charge:g} J at first" if options.initial_charge else "empty at first",
        "no peak power" if options.peak_power is None else f"peak power {options.peak_power:g} W",
    ]
    lines = [f"{count} stream{'s' * (count > 1)}: {sent}", ", ".join(limits)]
    units = {"circuit_power": " W", "idle_power": " W", "leakage": "/s"}
    figures = [
        f"{name.replace('_', ' ')} {x:.4g}{units.get(name, '')}" for name, x in options.hardware().items()
    ]
    return [*lines, ", ".join(figures)] if figures else lines
