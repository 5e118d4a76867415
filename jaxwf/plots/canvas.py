"""What the figures share: colours, axes, legends, checks of arguments, and the merging of slots.

A long schedule has more slots than a figure has pixels. Consecutive slots are then merged into *runs*, each
drawn as one column. `edges` always holds the first slot of each run, followed by the end of the last run.
"""

import io
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxwf.model.battery import Battery
from jaxwf.model.modulation import Choice
from jaxwf.model.precoders import checked_modulation
from jaxwf.model.problem import Problem, gains_shape, require_problem
from jaxwf.model.solution import Solution

# From Okabe and Ito's palette, whose colours stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, SKY, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"
INK, GREY = "#222222", "#8a8f98"
SERIES = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INK, GREY)

MAX_COLUMNS = 400
"""More columns than this are too thin to see, so neighbours are merged."""
MAX_LINE_POINTS = 10 * MAX_COLUMNS
"""The limit for running totals. They are smooth curves, which stay legible with many more points."""
_VISIBLE_ROTATION = 1e-3  # a rotation V whose entries are this close to those of I would not show in a figure


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure. Its own support for figures starts only with pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def axes_of(ax: Axes | None, width: float = 9, height: float = 3.6) -> tuple[Figure, Axes]:
    """The figure and the axes to draw on: `ax`, or those of a new figure of this size in inches."""
    ax = new_figure(width, height).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure, ax  # the second `.figure` leads from a subfigure to the whole figure


def legend(ax: Axes, labels: Sequence[str] | None = None, handles: Sequence = (), **placement: Any) -> None:
    """Add a legend of plain text. By default it is a row above the axes, where it hides nothing."""
    if labels is None:
        handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    placement = placement or {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 7, "borderaxespad": 0.2}
    if placement.get("bbox_to_anchor") == (0, 1) and ax.get_yscale() == "linear":
        ax.yaxis.set_major_formatter("{x:.6g}")  # the legend would cover a common factor such as 1e-6
    blank = [""] * len(labels)  # Matplotlib would drop a label that starts with an underscore
    box = ax.legend(
        handles, blank, frameon=False, fontsize="small", columnspacing=1.2, handlelength=1.5, **placement
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=plain(label), parse_math=False, usetex=False)


def plain(text: object) -> str:
    """Text without the control characters that no font draws."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def slot_axis(ax: Axes, edges: np.ndarray, remarks: Sequence[str] = ()) -> None:
    """Label the x axis, on which slot n spans n to n + 1. Any `remarks` follow in brackets."""
    ax.set_xlim(edges[0], edges[-1])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("Slot" + (f" ({'; '.join(remarks)})" if remarks else ""))


def slot_edges(slots: int, columns: int = MAX_COLUMNS) -> np.ndarray:
    """The edges of at most `columns` runs of slots. All runs are equally long, except perhaps the last."""
    return np.append(np.arange(0, slots, -(-slots // columns)), slots)


def run_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of `values` over each run, along the first axis."""
    return (np.add.reduceat(values, edges[:-1]).T / np.diff(edges)).T


def step_line(ax: Axes, edges: np.ndarray, heights: np.ndarray, style: str, **options: Any) -> None:
    """Draw a line that is level within each run, and has a gap where the height is NaN."""
    ax.plot(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), style, **options)


def is_rotated(rotations: Any) -> np.ndarray:
    """For each matrix V in `(..., K, K)`, whether it differs visibly from the identity."""
    matrices = np.asarray(rotations)
    return abs(matrices - np.eye(matrices.shape[-1])).max((-2, -1)) > _VISIBLE_ROTATION


def by_subcarrier(values: Any) -> np.ndarray:
    """Gains or powers on the host, as `(N, F, K)`."""
    array = np.asarray(values, float)
    return array.reshape(len(array), -1, array.shape[-1])


def checked_index(name: str, value: Any, count: int) -> int:
    """The argument called `name` as an index from 0 to `count - 1`. A negative one counts from the end."""
    if not isinstance(value, numbers.Integral) or not -count <= int(value) < count:
        raise ValueError(f"`{name}` has {value!r}; pass an index from 0 to {count - 1}.")
    return int(value) % count


def require_solution_of(problem: Problem, solution: Solution) -> None:
    """Raise unless `solution` has finite powers in the shape of the problem's gains."""
    require_problem(problem)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` is a {type(solution).__name__}; pass what a solver returned.")
    if solution.powers.shape != gains_shape(problem):
        raise ValueError(
            f"`solution` has powers of shape {solution.powers.shape} but `problem` has gains of shape "
            f"{gains_shape(problem)}; pass the problem that was solved."
        )
    if not np.isfinite(solution.powers).all():
        raise ValueError("`solution` holds NaN, so there is nothing to draw; check the problem's values.")


def choice_indices(problem: Problem, solution: Solution) -> np.ndarray:
    """The index of each channel's choice of modulation, as `(N, F)`."""
    index = checked_modulation(problem, solution.modulation, "solution.modulation")
    by_slot = 0 if index is None else index.astype(int).reshape(len(index), -1)
    return np.broadcast_to(by_slot, by_subcarrier(solution.powers).shape[:2])


def choice_name(choice: Choice) -> str:
    return ", ".join("off" if stream is None else stream.name for stream in choice)


def battery_of(problem: Problem) -> Battery:
    """The problem's limits in NumPy, with one peak power per slot, and infinity for no limit."""
    capacity = np.inf if problem.capacity is None else float(problem.capacity)
    peak = np.inf if problem.peak_power is None else problem.peak_power
    peaks = np.broadcast_to(np.asarray(peak, float), problem.energy.shape)
    return Battery(float(problem.slot_duration), capacity, peaks)
