"""Run every check in both precisions, and print the report. A check that raises does not stop the others."""

import functools
import re
import sys
import time
from collections.abc import Callable, Iterator

from jaxwf._runtime.compat import enable_x64
from jaxwf.cli import terminal
from jaxwf.cli.device_check import device, rates, schedule, speed
from jaxwf.cli.device_check.known_channels import KnownChannels, coupled_qam, four_pams
from jaxwf.cli.device_check.report import Report
from jaxwf.cli.device_check.results import Comparison, Outcome

# A check takes the name of a precision, and runs while that is JAX's default.
Check = Callable[[str], list[Comparison]]

_PRECISIONS = "float64", "float32"  # in this order, since float32 is compared with float64
# Each row's name, channels and receiver. --quick takes only the first.
_RATE_CHECKS = (
    ("Joint, 2x2 16-QAM", coupled_qam, "joint"),
    ("Joint, 2-, 4-, 16-, 32-PAM", four_pams, "joint"),
    ("Bit-wise, 2x2 16-QAM", coupled_qam, "bitwise"),
    ("Linear, 2x2 16-QAM", coupled_qam, "linear"),
)


def check_device(quick: bool, as_json: bool) -> bool:
    """Print the report, and return whether no check failed."""
    start, description = time.perf_counter(), None
    timings: list[speed.Timing] = []
    try:
        description = device.description()
    except Exception as error:
        outcomes = [_raised("Starting JAX", "", error)]
    else:
        outcomes = list(_outcomes(_checks(quick, timings)))
    report = Report(description, outcomes, timings, quick, time.perf_counter() - start)
    print(terminal.as_json(report.as_dict()) if as_json else report.markdown())
    return report.passed


def _checks(quick: bool, timings: list[speed.Timing]) -> dict[str, Check]:
    """The checks by name. The last of them also adds to `timings`."""

    def timed_batch(precision: str) -> list[Comparison]:
        measured, comparisons = speed.measure(precision, quick)
        timings.extend(measured)
        return comparisons

    checks = {
        name: _rate_check(functools.partial(channels, receiver, rates.DECIBELS))
        for name, channels, receiver in _RATE_CHECKS[: 1 if quick else None]
    }
    return checks | {"Closed form": schedule.compare, "Timed batch": timed_batch}


def _rate_check(known_channels: Callable[[], KnownChannels]) -> Check:
    """A check that keeps its estimates in float64, to compare those in float32 with them."""
    found: dict[str, rates.Estimates] = {}

    def check(precision: str) -> list[Comparison]:
        known, in_float64 = known_channels(), found.get("float64")
        found[precision] = rates.estimate(known)
        return rates.compare(known, found[precision], precision, in_float64)

    return check


def _outcomes(checks: dict[str, Check]) -> Iterator[Outcome]:
    precisions: tuple[str, ...] = _PRECISIONS
    if not device.has_float64():
        precisions = ("float32",)
        yield Outcome("All", "float64", "skipped", note="the device has no float64")
    for number, (name, check) in enumerate(checks.items(), 1):
        for precision in precisions:
            print(f"Check {number} of {len(checks)}: {name}, in {precision}", file=sys.stderr, flush=True)
            try:
                with enable_x64(precision == "float64"):
                    outcome = Outcome.of(name, precision, check(precision))
            except Exception as error:
                outcome = _raised(name, precision, error)
            yield outcome


def _raised(name: str, precision: str, error: Exception) -> Outcome:
    """The row of a check that raised.

    An exception's message may hold paths and host names, so it goes to stderr. The report gets only the
    exception's type, and XLA's status code, such as RESOURCE_EXHAUSTED, if the message starts with one.
    """
    kind = type(error).__name__
    terminal.print_message("Error", f"{kind}: {error}")
    code = re.match(r"[A-Z_]{4,}(?=: )", str(error))
    return Outcome(name, precision, "failed", note=f"raised {kind}" + (f": {code[0]}" if code else ""))
