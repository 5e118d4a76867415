"""The numbers, notes and warnings that both subcommands report.

The keys of the dicts here are those of the JSON output, on which users' programs rely.
"""

import math
from typing import Any

import numpy as np

from jaxwf import __version__
from jaxwf.cli import methods, modulation, terminal
from jaxwf.cli.options import Options
from jaxwf.cli.problem_setup import Setup
from jaxwf.information.receivers import DESCRIPTIONS
from jaxwf.information.vector.dispatch import backend
from jaxwf.model.battery import ACCOUNTS
from jaxwf.model.modulation import AdaptiveModulation
from jaxwf.model.prepared_problem import flows_of
from jaxwf.model.solution import Solution

# An overflow below this share of all the energy is rounding error in float64, and is reported as zero.
_NEGLIGIBLE_OVERFLOW = 1e-12


def score(setup: Setup, solution: Solution) -> dict[str, Any]:
    """A solution's bits and throughput, the joules of each use and loss, and the uses of each choice."""
    problem, total = setup.problem, float(solution.total_bits)
    flows = flows_of(problem, solution)
    throughput = setup.throughput(total)
    lost = float(flows.overflow.sum())
    seconds = len(problem.energy) * float(problem.slot_duration)
    is_adaptive = isinstance(problem.inputs, AdaptiveModulation)
    counts = modulation.choice_counts(problem.inputs, solution).sum(0).tolist() if is_adaptive else None
    return {
        "total_bits": total,
        "stderr": float(solution.stderr),
        "converged": bool(solution.converged),
        "spent_joules": float(flows.radio.sum()),
        "lost_joules": lost if lost > _NEGLIGIBLE_OVERFLOW * np.asarray(problem.energy).sum() else 0.0,
        "throughput_bits_per_second": throughput,
        "delivered_bytes": None if throughput is None else throughput * seconds / 8,
        "snr_db": _snr_db(setup, solution),
        "mean_duty": float(np.mean(np.asarray(solution.duty))),
        **{f"{name}_joules": float(getattr(flows, name).sum()) for name in ACCOUNTS},
        "left_joules": float(flows.battery[-1]),
        "brownout_slots": int((flows.brownout > 0).sum()),
        "choice_counts": counts,
    }


def _snr_db(setup: Setup, solution: Solution) -> float | None:
    """The received power over the noise of the whole band, averaged over the time spent sending."""
    snr = (setup.gains * np.asarray(solution.powers)).reshape(len(solution.bits), -1).sum(1)
    time = np.asarray(solution.duty) * (snr > 0)
    return 10 * math.log10(time @ snr / time.sum() / setup.subcarriers) if time.any() else None


def context(given: Setup, setup: Setup, options: Options, names: list[str]) -> dict[str, Any]:
    """The problem and the settings of a run of the methods called `names`.

    `setup` is the `given` one, or the one with a ladder of choices if a method solved that.
    """
    problem, fixed = setup.problem, given.problem.inputs
    adaptive = problem.inputs if isinstance(problem.inputs, AdaptiveModulation) else None
    return {
        "harvested_joules": setup.harvested,
        "field": problem.field,
        "receiver": problem.receiver,
        "inputs": None if isinstance(fixed, AdaptiveModulation) else [stream.name for stream in fixed],
        "choices": adaptive and [modulation.stream_names(choice) for choice in adaptive.choices],
        "choice_per": adaptive and adaptive.per,
        "slots": len(problem.energy),
        "subcarriers": setup.subcarriers,
        "slot_seconds": float(problem.slot_duration),
        "hardware": problem.hardware and {name: float(x) for name, x in problem.hardware.figures().items()},
        "noise_watts": setup.noise,
        "seed": options.seed,
        "harvest_counts": setup.counts,
        "notes": {
            topic: [terminal.with_flags(note) for note in notes] for topic, notes in setup.notes.items()
        },
        "backend": backend() if methods.use_monte_carlo(names) else None,
        "version": __version__,
    }


def _choice_notes(report: dict[str, Any], counts: list[int]) -> list[str]:
    """How often each choice of modulation was used, and how often nothing was sent."""
    is_shared = report["choice_per"] == "slot" or report["subcarriers"] == 1
    total = report["slots"] * (1 if is_shared else report["subcarriers"])
    what = "slots" if is_shared else "slots x subcarriers"
    uses = [*zip(map(",".join, report["choices"]), counts, strict=True), ("nothing", total - sum(counts))]
    return [f"{name} in {count:,} of {total:,} {what}" for name, count in uses if count]


def note_rows(report: dict[str, Any], results: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """The notes below a table, as rows of `(topic, note)`. A topic is named on its first row only.

    The choices of modulation are those of the first of `results` that made any.
    """
    capacity = "log2(1 + snr)" if report["field"] == "complex" else "log2(1 + snr) / 2"
    summed = "slots and subcarriers" if report["subcarriers"] > 1 else "slots"
    notes = {}
    if chooser := next((result for result in results if result["choice_counts"]), None):
        notes[f"{chooser['method']} sends"] = _choice_notes(report, chooser["choice_counts"])
    notes["field"] = [f"{report['field']}: capacity is {capacity}"]
    notes["receiver"] = [f"{report['receiver']}: {DESCRIPTIONS[report['receiver']]}"]
    notes |= {"bits": [f"per channel use, summed over {summed}"]} | report["notes"]
    notes["backend"] = [report["backend"]] if report["backend"] else []
    notes["wrote"] = report["files"]
    return [("" if row else topic, note) for topic, lines in notes.items() for row, note in enumerate(lines)]


def number(value: float) -> str:
    """`value` with three decimals, or with four significant digits if it is below 1 or huge."""
    return f"{value:.3f}" if value == 0 or 1 <= abs(value) < 1e12 else f"{value:.4g}"


def margin(stderr: float) -> str:
    """A standard error as "± 0.012", or nothing if it is zero."""
    if stderr >= 0.01:
        return f"± {stderr:.3f}"
    return f"± {stderr:.2g}" if stderr else ""


def prefixed(value: float, unit: str) -> tuple[str, str]:
    """The number and the unit with an SI prefix, such as ("1.500", "Mbit/s")."""
    power = min(int(math.log10(value) // 3), 4) if 1 <= value < math.inf else 0
    return number(value / 1000**power), ("", "k", "M", "G", "T")[power] + unit


def warn(setup: Setup, scores: dict[str, dict[str, Any]]) -> None:
    """Warn of an empty harvest, of brown-outs, and of each method that did not converge."""
    if not np.asarray(setup.problem.energy).any():
        terminal.print_message("Warning", "No energy arrives in time to be spent, so nothing is sent.")
    _warn_of_brownouts(scores)
    for method, result in scores.items():
        if not result["converged"]:
            remedy = " Try more --steps." if methods.METHODS[method].uses_ascent else ""
            terminal.print_message(
                "Warning", f"{method} did not converge, so a better schedule may exist.{remedy}"
            )


def _warn_of_brownouts(scores: dict[str, dict[str, Any]]) -> None:
    """Warn of slots in which the node cannot pay its idle power.

    Every offline method browns out exactly as a node that never sends would, so one warning covers them all.
    An online method does not know the future and may brown out more often. It then gets its own warning.
    """
    offline = [score for method, score in scores.items() if not methods.METHODS[method].is_online]
    unavoidable = offline[0]["brownout_slots"] if offline else 0
    if unavoidable:
        terminal.print_message(
            "Warning",
            f"The node browns out in {unavoidable:,} slots even if it never sends: it lacks "
            f"{offline[0]['brownout_joules']:.3g} J of idle power. Offline methods send nothing that would "
            "add to that.",
        )
    for method, score in scores.items():
        if methods.METHODS[method].is_online and score["brownout_slots"] > unavoidable:
            terminal.print_message(
                "Warning",
                f"With {method}, the node browns out in {score['brownout_slots']:,} slots and lacks "
                f"{score['brownout_joules']:.3g} J of idle power. Its bits may include some that were sent "
                "with that energy.",
            )
