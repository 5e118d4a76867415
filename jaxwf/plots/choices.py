"""The choice of modulation in each slot, as a row of bars for each choice."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxwf.model.modulation import choices_of, is_per_subcarrier
from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution
from jaxwf.plots import canvas

_MAX_ROWS = 12  # more labels would overlap, so the rarest choices share the last row
_FULL_BAR = 0.8  # the thickness of a bar for a share of 1, in rows


def modulation(problem: Problem, solution: Solution, *, ax: Axes | None = None) -> Figure:
    """Draw a row for each choice of modulation that is used, with a bar in the slots that send with it.

    A row is named after the constellation of each stream, with `off` for a silent stream. A slot that sends
    nothing has no bar. If more than 12 choices are in use, the rarest share the last row.

    If each subcarrier has its own choice, a bar is as thick as that choice's share of the subcarriers. Beyond
    400 slots, neighbouring slots are merged, and a bar is as thick as the choice's share of them.

    Args:
        problem: the problem that was solved. Fixed inputs count as a single choice.
        solution: a solver's result for `problem`.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The Matplotlib figure that holds the axes.

    Raises:
        ValueError: if `solution` does not fit `problem`, or holds NaN.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [2.0]], energy=[2.0, 0.0], inputs="gaussian")
        >>> solution = wf.mercury_water_flowing(problem)
        >>> figure = wf.plots.modulation(problem, solution)
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['gaussian']
    """
    canvas.require_solution_of(problem, solution)
    choices, index = choices_of(problem.inputs), canvas.choice_indices(problem, solution)
    index = index if is_per_subcarrier(problem.inputs) else index[:, :1]
    sends = np.asarray(solution.powers).reshape(*index.shape, -1).sum(-1) > 0
    used, counts = np.unique(index[sends], return_counts=True)
    rare = used[np.argsort(-counts, kind="stable")[_MAX_ROWS - 1 :]] if len(used) > _MAX_ROWS else used[:0]
    rows = [(canvas.choice_name(choices[c]), [c]) for c in np.setdiff1d(used, rare)]
    rows += [(f"{len(rare)} others", list(rare))] if len(rare) else []

    figure, ax = canvas.axes_of(ax, height=3)
    edges = canvas.slot_edges(len(index))
    for row, (name, members) in enumerate(rows):
        half = _FULL_BAR / 2 * canvas.run_means((np.isin(index, members) & sends).mean(1), edges)
        ax.stairs(row + half, edges, baseline=row - half, fill=True, color=canvas.BLUE, lw=0, label=name)
    ax.set_yticks(range(len(rows)), [name for name, _ in rows], fontsize="small")
    ax.set(ylim=(-0.6, max(len(rows), 1) - 0.4), ylabel="Modulation", axisbelow=True)
    ax.grid(axis="y", alpha=0.25)
    shared = {f"{edges[1]} slots": edges[1] > 1, f"{index.shape[1]} subcarriers": index.shape[1] > 1}
    among = ", ".join(name for name, is_shared in shared.items() if is_shared)
    canvas.slot_axis(ax, edges, [f"a bar is as thick as its share of {among}"] if among else [])
    return figure
