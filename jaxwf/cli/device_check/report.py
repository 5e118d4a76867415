"""The report of `jaxwf check-device`, as Markdown to paste into an issue and as JSON."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxwf.cli.device_check.rates import SAMPLES
from jaxwf.cli.device_check.results import Outcome
from jaxwf.cli.device_check.speed import Timing

_NO_GPU = (
    "**JAX found no GPU, so this ran on the CPU**, where jaxwf would normally use its faster native kernel. "
    'For an NVIDIA card, run `pip install -U "jax[cuda13]"`, or `"jax[cuda12]"` for an older card or driver, '
    "and leave `JAX_PLATFORMS` unset."
)


class Report(NamedTuple):
    device: dict[str, Any] | None  # from `device.description`; None if JAX could not start
    outcomes: Sequence[Outcome]
    timings: Sequence[Timing]
    quick: bool
    seconds: float

    @property
    def passed(self) -> bool:
        return all(outcome.status != "failed" for outcome in self.outcomes)

    def markdown(self) -> str:
        """It is plain ASCII, so that any terminal can print it."""
        statuses = [outcome.status for outcome in self.outcomes]
        counts = [f"{statuses.count(s)} {s}" for s in ("failed", "passed", "skipped") if s in statuses]
        title = f"jaxwf check-device{' --quick' if self.quick else ''}"
        parts = [f"### {title}: {', '.join(counts)}, in {self.seconds:.0f} s"]
        if self.device:
            parts.append(_device_lines(self.device))
            if self.device["platform"] == "cpu":
                parts.append(_NO_GPU)
        parts.append(_checks_table(self.outcomes))
        if self.timings:
            parts.append(f"Value and gradient for 2x2 16-QAM, with {SAMPLES} samples per channel:")
            parts.append(_speed_table(self.timings))
        return "\n\n".join(parts)

    def as_dict(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "seconds": self.seconds,
            "device": self.device,
            "checks": [
                outcome._asdict() | {"comparisons": [own._asdict() for own in outcome.comparisons]}
                for outcome in self.outcomes
            ],
            "timings": [timing._asdict() for timing in self.timings],
            "markdown": self.markdown(),
        }


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table, padded so that it also reads well in a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = header, ["-" * width for width in widths], *rows
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _device_lines(device: dict[str, Any]) -> str:
    facts = [device["kind"]]
    if device["platform"] != "cpu":
        facts += [f"one of {device['count']}", device["runtime"]]
    if device["memory_bytes"]:
        facts.append(f"{device['memory_bytes'] / 1e9:.1f} GB open to JAX")
    versions = ", ".join(f"{name} {version}" for name, version in device["versions"].items())
    return f"- Device: {', '.join(facts)}\n- System: {device['system']}\n- Versions: {versions}"


def _checks_table(outcomes: Sequence[Outcome]) -> str:
    rows = []
    for outcome in outcomes:
        details = [outcome.note or "", "", ""]
        if outcome.comparisons:
            worst = max(outcome.comparisons, key=lambda comparison: comparison.share)
            details = [worst.quantity, f"{worst.error:.1e}", f"{worst.tolerance:.1e}"]
        status = "**FAILED**" if outcome.status == "failed" else outcome.status
        rows.append([outcome.check, outcome.precision, status, *details])
    return _table(["Check", "Precision", "Result", "Worst case", "Error", "Tolerance"], rows)


def _speed_table(timings: Sequence[Timing]) -> str:
    """A row for each precision and SNR, with jaxwf's figure and then the baseline's in each cell."""
    pairs: dict[tuple[str, float], list[Timing]] = {}
    for timing in timings:
        pairs.setdefault((timing.precision, timing.snr_db), []).append(timing)
    rows = []
    for ours, plain in pairs.values():
        nanoseconds = (1e9 * timing.seconds / (timing.channels * SAMPLES) for timing in (ours, plain))
        rows.append(
            [
                f"{ours.precision}, {ours.snr_db:g} dB",
                str(ours.channels),
                f"{ours.compile_seconds:.1f} / {plain.compile_seconds:.1f}",
                " / ".join(map(_three_digits, nanoseconds)),
                f"{_three_digits(plain.seconds / ours.seconds)}x",
                f"{ours.rms_error_bits:.1e} / {plain.rms_error_bits:.1e}",
            ]
        )
    header = ["jaxwf / plain JAX", "Channels", "Compile, s", "Warm, ns/sample", "Speed-up", "RMS error, bits"]
    return _table(header, rows)


def _three_digits(number: float) -> str:
    return f"{float(f'{number:.3g}'):g}"  # the second format writes 1230 where the first has 1.23e+03
