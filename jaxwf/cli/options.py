"""The flags that `solve` and `compare` share. Each field of `Options` is the flag of the same name.

A flag that was not given is None, so that the library's own default applies. Messages name an option as
`like_this`, and `terminal.with_flags` turns that into --like-this.
"""

import dataclasses
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxwf.cli import quantities
from jaxwf.information import receivers

_HARVEST, _CHANNEL, _TABLES = "Harvest file", "Channel file", "Tables, in either file"
_LINK, _SCENARIO = "Link and battery", "Without a harvest file"
_HARDWARE, _SOLVERS, _OUTPUT = "Hardware", "Solvers", "Output"
TABLE_OPTIONS = ("decimal", "encoding", "sheet")  # each has a twin `channel_...` for the channel file alone
NO_VALUE = " "  # the placeholder of a switch, which the help would otherwise show as taking a <bool>


def _flag(panel: str, value: str, text: str, *names: str) -> Any:
    """A flag with the help `text`, listed in `panel` with `value` as the placeholder of its argument."""
    return typer.Option(*names, help=text, metavar=value, rich_help_panel=panel, show_default=False)


Text = str | None
Number = float | None
Count = int | None
Switch = bool | None
File = Path | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class HarvestOptions:
    """The keywords of `read_harvest` that concern no other file."""

    column: Annotated[Text, _flag(_HARVEST, "NAME", "The readings, by name or position from 0.")] = None
    unit: Annotated[Text, _flag(_HARVEST, "UNIT", "Such as mJ, kWh, uW, dBm, W/m^2 or V.", "--unit")] = None
    area: Annotated[Number, _flag(_HARVEST, "M2", "Of the collector, for readings per area.")] = None
    efficiency: Annotated[Number, _flag(_HARVEST, "FRACTION", "What is stored. Default 1.")] = None
    resistance: Annotated[Number, _flag(_HARVEST, "OHMS", "Of the load, for volts or amperes.")] = None
    cumulative: Annotated[Switch, _flag(_HARVEST, NO_VALUE, "Whether energy is a running total.")] = None
    time_column: Annotated[Text, _flag(_HARVEST, "NAME", "The times, by name or position.")] = None
    time_unit: Annotated[Text, _flag(_HARVEST, "UNIT", "Of plain numbers: ns, us, ms, s, min, h, d.")] = None
    step: Annotated[Text, _flag(_HARVEST, "TIME", "Between samples; ignores the file's times.")] = None
    max_gap: Annotated[Text, _flag(_HARVEST, "TIME", "The longest interval that is not a gap.")] = None
    day_first: Annotated[Switch, _flag(_HARVEST, NO_VALUE, "Whether 01/02/2024 is in February.")] = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChannelOptions:
    """The keywords of `read_channels` and `read_gains` that concern no other file."""

    variable: Annotated[Text, _flag(_CHANNEL, "NAME", "Among several: H, or the field run.H.")] = None
    axes: Annotated[Text, _flag(_CHANNEL, "ORDER", "As in the file: rx,tx,slot or slot,rx,tx,part.")] = None
    db: Annotated[Switch, _flag(_CHANNEL, NO_VALUE, "Whether the file holds gains in decibels.")] = None
    columns: Annotated[Text, _flag(_CHANNEL, "NAMES", "The gains of a table, with commas between.")] = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Files:
    """A class of its own, so that the help lists each file before the options for reading that file."""

    harvest: Annotated[File, _flag(_HARVEST, "FILE", "A trace of energy, power, irradiance or volts.")] = None
    channels: Annotated[File, _flag(_CHANNEL, "FILE", "Matrices, scaled to unit noise.")] = None
    gains: Annotated[File, _flag(_CHANNEL, "FILE", "Power gains of parallel streams, instead.")] = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(ChannelOptions, HarvestOptions, _Files):
    """All the shared flags. Whatever can be checked without reading a file is checked on construction."""

    extend: Annotated[Text, _flag(_CHANNEL, "repeat|hold", "With fewer samples than slots.")] = None

    decimal: Annotated[Text, _flag(_TABLES, "MARK", "The decimal mark: . or ,")] = None
    encoding: Annotated[Text, _flag(_TABLES, "NAME", "If neither Unicode nor Windows-1252.")] = None
    sheet: Annotated[Text, _flag(_TABLES, "NAME", "Of a workbook, by name or position.")] = None
    channel_decimal: Annotated[Text, _flag(_TABLES, "MARK", "If the channel file's differs.")] = None
    channel_encoding: Annotated[Text, _flag(_TABLES, "NAME", "If the channel file's differs.")] = None
    channel_sheet: Annotated[Text, _flag(_TABLES, "NAME", "If the channel file's differs.")] = None

    inputs: Annotated[
        Text,
        _flag(
            _LINK,
            "NAMES",
            "Such as 16qam, or one per stream: bpsk,4pam. Or choices of modulation: qpsk,qpsk/16qam,off, "
            "ladder, or ladder:8 for at most 8 bits per symbol vector.",
        ),
    ] = None
    per_subcarrier: Annotated[
        Switch, _flag(_LINK, NO_VALUE, "Choose the modulation for each subcarrier.", "--per-subcarrier")
    ] = None
    field: Annotated[Text, _flag(_LINK, "real|complex", "Default: complex if anything is.")] = None
    receiver: Annotated[Text, _flag(_LINK, "NAME", f"{receivers.listed()}; by default the first.")] = None
    slot: Annotated[Text, _flag(_LINK, "TIME", "Such as 30min. Default: the trace's step, or 10ms.")] = None
    gain_db: Annotated[Number, _flag(_LINK, "DB", "Added to every channel gain.")] = None
    capacity: Annotated[Number, _flag(_LINK, "JOULES", "Of the battery. Default: no limit.")] = None
    initial_charge: Annotated[Number, _flag(_LINK, "JOULES", "Of the battery. Default 0.")] = None
    peak_power: Annotated[Number, _flag(_LINK, "WATTS", "Of a slot. Default: no limit.")] = None
    bandwidth: Annotated[Text, _flag(_LINK, "HZ", "Such as 20MHz, to report throughput.")] = None
    noise_figure: Annotated[Text, _flag(_LINK, "DB", "With --bandwidth: the gains are physical.")] = None

    circuit_power: Annotated[Text, _flag(_HARDWARE, "POWER", "While the radio is on, such as 20mW.")] = None
    amplifier_efficiency: Annotated[Text, _flag(_HARDWARE, "SHARE", "Such as 30% or 0.3.")] = None
    idle_power: Annotated[Text, _flag(_HARDWARE, "POWER", "All the time, such as 5uW.")] = None
    leakage: Annotated[Text, _flag(_HARDWARE, "RATE", "Of the store, such as 5%/day.")] = None
    charge_efficiency: Annotated[Text, _flag(_HARDWARE, "SHARE", "Of energy on its way into the store.")] = (
        None
    )

    slots: Annotated[Count, _flag(_SCENARIO, "N", "Default: the channel samples, or 100.")] = None
    packets: Annotated[Count, _flag(_SCENARIO, "N", "Of energy. Default: in 40% of the slots.")] = None
    mean_power: Annotated[Number, _flag(_SCENARIO, "WATTS", "Of the harvest. Default 10.")] = None

    seed: Annotated[int, _flag(_SOLVERS, "N", "Of every random draw. Default 0.")] = 0
    group_size: Annotated[
        Count, _flag(_SOLVERS, "N", "optimize, gradient: rotate streams in groups of N.")
    ] = None
    starts: Annotated[Count, _flag(_SOLVERS, "N", "optimize, gradient: rotations to start from.")] = None
    steps: Annotated[Count, _flag(_SOLVERS, "N", "Steps of ascent, in the methods that have one.")] = None
    samples: Annotated[
        Count, _flag(_SOLVERS, "N", "Monte Carlo points per channel, in the methods that take them.")
    ] = None
    window: Annotated[Count, _flag(_SOLVERS, "N", "online: slots to spread the battery over.")] = None

    out: Annotated[File, _flag(_OUTPUT, "FOLDER", "Write the results and a figure here.")] = None
    json: Annotated[bool, _flag(_OUTPUT, NO_VALUE, "Print only JSON.", "--json")] = False

    def __post_init__(self) -> None:
        self._require_applicable_options()
        self._require_valid_values()

    def _require_applicable_options(self) -> None:
        """Refuse an option that would be ignored, given the files that were named."""
        if self.channels and self.gains:
            raise ValueError("Give `channels` or `gains`, not both.")
        for_channel = (*names_of(ChannelOptions), "extend", *(f"channel_{name}" for name in TABLE_OPTIONS))
        for names, usable, remedy in (
            (names_of(HarvestOptions), self.harvest, "a harvest file. Give `harvest`, or"),
            (for_channel, self.channel_file, "a channel file. Give `channels` or `gains`, or"),
            (TABLE_OPTIONS, self.harvest or self.channel_file, "a file. Give one, or"),
            (("slots", "packets", "mean_power"), not self.harvest, "a drawn harvest. With `harvest`,"),
        ):
            if not usable and (stray := self.given(*names)):
                raise ValueError(f"`{next(iter(stray))}` applies to {remedy} leave it out.")

    def _require_valid_values(self) -> None:
        for name, value in self.given("capacity", "initial_charge", "peak_power", "mean_power").items():
            if not 0 <= value < math.inf:
                raise ValueError(f"`{name}` is {value:g}; give a finite number of at least 0.")
        counts = self.given("slots", "packets", "group_size", "starts", "steps", "samples", "window")
        for name, value in counts.items():
            if not 1 <= value < 2**31:
                raise ValueError(f"`{name}` is {value}; give a whole number from 1 to {2**31 - 1:,}.")
        if not 0 <= self.seed < 2**32:
            raise ValueError(f"`seed` is {self.seed}; give a whole number from 0 to {2**32 - 1:,}.")
        if not abs(self.gain_db or 0) <= 1000:
            raise ValueError(f"`gain_db` is {self.gain_db:g}; give decibels from -1000 to 1000.")
        if self.capacity is not None and (self.initial_charge or 0) > self.capacity:
            raise ValueError("`initial_charge` is more than `capacity`. Change one.")
        if self.field not in (None, "real", "complex"):
            raise ValueError(f"`field` is {self.field!r}; give real or complex.")
        if self.receiver not in (None, *receivers.RECEIVERS):
            raise ValueError(f"`receiver` is {self.receiver!r}; give {receivers.listed()}.")
        if self.bandwidth is not None:
            quantities.hertz(self.bandwidth)
        if self.noise_figure is not None:
            quantities.decibels("noise_figure", self.noise_figure)
            if self.bandwidth is None:
                raise ValueError("`noise_figure` needs the width of the band. Give `bandwidth`.")
        self.hardware()  # raises for a value that cannot be parsed

    def hardware(self) -> dict[str, float]:
        """The arguments of `Hardware` that were given as flags, in SI units."""
        return {
            name: quantities.HARDWARE_PARSERS[name](name, text)
            for name, text in self.given(*quantities.HARDWARE_PARSERS).items()
        }

    @property
    def channel_file(self) -> Path | None:
        return self.channels or self.gains

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named options that were set, so that the rest keep the library's defaults."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def names_of(options: type) -> list[str]:
    return [field.name for field in dataclasses.fields(options)]
