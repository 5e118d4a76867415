"""Figures of the total bits: against the harvested energy, by strategy, and over an optimiser's steps."""

import itertools
from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxwf.model.solution import Solution
from jaxwf.plots import canvas

_BITS = "Total bits"
_Z95 = 1.96  # standard errors on each side of a 95% confidence interval


def bits_against_energy(
    energy: ArrayLike | list,
    bits: Mapping[str, ArrayLike | list],
    *,
    stderr: Mapping[str, ArrayLike | list] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the total bits against the harvested energy, with one curve for each strategy.

    The energy axis is logarithmic if the energies are positive and span more than a factor of 20.

    Args:
        energy: the joules harvested at each of M points, of shape `(M,)`, in any order.
        bits: a dict from each strategy's name to its total bits at those points, of shape `(M,)`.
        stderr: a dict from some or all of those names to standard errors in bits, of shape `(M,)`. They are
            drawn as 95% confidence bands.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The Matplotlib figure that holds the axes.

    Raises:
        ValueError: if `bits` is empty, if the shapes differ, or if `stderr` has a name that `bits` lacks.

    Example:
        >>> import jaxwf as wf
        >>> figure = wf.plots.bits_against_energy([1, 10, 100], {"closed form": [2.0, 5.0, 7.5]})
        >>> figure.axes[0].get_xscale()
        'log'
    """
    joules, stderr = np.asarray(energy, float), stderr or {}
    if not isinstance(bits, Mapping) or not bits:
        raise ValueError("`bits` must map at least one strategy's name to its bits at each energy.")
    if unknown := [name for name in stderr if name not in bits]:
        raise ValueError(f"`stderr` has {unknown[0]!r}, which is not in `bits`; use the same names.")
    for argument, curves in (("bits", bits), ("stderr", stderr)):
        for name, values in curves.items():
            if joules.ndim != 1 or not joules.size or np.shape(values) != joules.shape:
                raise ValueError(
                    f"`{argument}`[{name!r}] has shape {np.shape(values)} and `energy` has {joules.shape}; "
                    "pass vectors of one length."
                )
    figure, ax = canvas.axes_of(ax, 7, 4.5)
    order, lines = np.argsort(joules), []
    styles = zip(itertools.cycle(canvas.SERIES), itertools.cycle("os^vDPX"))
    for (name, values), (colour, marker) in zip(bits.items(), styles, strict=False):
        x, y = joules[order], np.asarray(values, float)[order]
        lines += ax.plot(x, y, color=colour, marker=marker, ms=4, lw=1.4, markevery=-(-len(x) // 25))
        if name in stderr:
            margin = _Z95 * np.asarray(stderr[name], float)[order]
            ax.fill_between(x, y - margin, y + margin, color=colour, alpha=0.2, lw=0)
    if 0 < 20 * joules.min() < joules.max():
        ax.set_xscale("log")
    ax.set(xlabel="Harvested energy (J)", ylabel=_BITS)
    ax.grid(alpha=0.25)
    canvas.legend(ax, list(bits), lines, loc="best")
    return figure


def comparison(
    solutions: Mapping[str, Solution],
    *,
    upper_bound: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a bar of total bits for each solution, best first.

    A solution with a Monte Carlo error gets its 95% confidence interval, and one that did not converge is
    labelled so.

    Args:
        solutions: a dict from each strategy's name to its `Solution`.
        upper_bound: a bound on the total bits, which is drawn as a dashed line. If the solutions are for
            different inputs, pass a dict of several bounds, each under the name of what it covers.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The Matplotlib figure that holds the axes.

    Raises:
        ValueError: if `solutions` is empty or is not a dict.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [2.0]], energy=[2.0, 0.0], inputs="gaussian")
        >>> solution = wf.mercury_water_flowing(problem)
        >>> wf.plots.comparison({"closed form": solution}).axes[0].get_xlabel()
        'Total bits'
    """
    if not isinstance(solutions, Mapping) or not solutions:
        raise ValueError("`solutions` must map at least one strategy's name to its Solution.")
    figure, ax = canvas.axes_of(ax, 8, 1.3 + 0.4 * len(solutions))
    names = sorted(solutions, key=lambda name: -np.nan_to_num(float(solutions[name].total_bits)))
    totals = np.array([float(solutions[name].total_bits) for name in names])
    margins = _Z95 * np.array([float(solutions[name].stderr) for name in names])
    rows = np.arange(len(names))
    ax.barh(rows, totals, height=0.65, color=canvas.SKY)
    ax.errorbar(totals[margins > 0], rows[margins > 0], xerr=margins[margins > 0], fmt="none", c=canvas.INK)
    for row, name in enumerate(names):
        label = f"{totals[row]:,.6g}" + ("" if solutions[name].converged else " (not converged)")
        ax.annotate(label, (0, row), (5, 0), textcoords="offset points", va="center", fontsize="small")
    if isinstance(upper_bound, Mapping):
        bounds = {f"upper bound, {name}": bound for name, bound in upper_bound.items()}
    else:
        bounds = {} if upper_bound is None else {"upper bound": upper_bound}
    for (label, value), style in zip(bounds.items(), itertools.cycle(["--", ":", "-."]), strict=False):
        bound = float(np.asarray(value))
        ax.axvline(bound, ls=style, color=canvas.INK, lw=1, label=f"{label}: {bound:,.6g}")
    ax.set_yticks(rows, [canvas.plain(name) for name in names], parse_math=False, usetex=False)
    ax.set(xlabel=_BITS, xlim=(0, None), ylim=(len(names) - 0.4, -0.6))
    canvas.legend(ax, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0.2)
    return figure


def convergence(solution: Solution, *, ax: Axes | None = None) -> Figure:
    """Draw an optimiser's estimate of the total bits at each step of its first and last ascents.

    Horizontal lines mark the final score with its 95% confidence interval, and also the closed form and the
    upper bound if the solver recorded them. If the optimiser was given an `objective`, the figure shows that
    in place of the bits, and no upper bound.

    Args:
        solution: a result of `optimize_precoders` or `optimize_powers`, which has `stats["history"]`.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The Matplotlib figure that holds the axes.

    Raises:
        ValueError: if `solution` has no `stats["history"]`.
    """
    if "history" not in solution.stats:
        raise ValueError(
            "`solution` has no stats['history']; pass one from optimize_precoders or optimize_powers."
        )
    figure, ax = canvas.axes_of(ax, 7.5, 4)
    history = np.asarray(solution.stats["history"], float)
    ax.plot(history, color=canvas.BLUE, lw=1.2, zorder=3, label="estimate at each step")
    stats, custom = solution.stats, "objective" in solution.stats
    total = float(stats.get("objective", solution.total_bits))
    margin = _Z95 * float(stats.get("objective_stderr", solution.stderr))
    ax.axhline(total, color=canvas.GREEN, lw=1.2, label="result")
    ax.axhspan(total - margin, total + margin, color=canvas.GREEN, alpha=0.2, lw=0, label="its 95% interval")
    marks = [("closed_form_bits", "closed form", ":"), ("upper_bound_bits", "upper bound", "--")]
    if custom:  # bits are not comparable with the user's objective
        marks = [("closed_form_objective", "closed form", ":")]
    for name, label, style in marks:
        if name in stats and np.isfinite(stats[name]):
            ax.axhline(float(stats[name]), color=canvas.INK, ls=style, lw=1, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.use_sticky_edges = False
    ax.autoscale()
    joined = " (of the first ascent and then the last, if there were several)" if "gap" in stats else ""
    ax.set(xlabel="Step" + joined, ylabel="Objective" if custom else _BITS)
    canvas.legend(ax)
    return figure
