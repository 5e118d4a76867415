"""Figures of a schedule against time: the energy, the battery's charge and the power."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxwf.model.modulation import AdaptiveModulation
from jaxwf.model.prepared_problem import flows_of
from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution
from jaxwf.plots import canvas
from jaxwf.plots.choices import modulation
from jaxwf.plots.water_filling import water_levels

_NEGLIGIBLE = 1e-6  # joules below this share of the total are rounding error, and are not labelled or marked
# The label and the colour of each field of `Flows` that takes a part of the harvest, from the bottom up.
_ACCOUNTS = {
    "radiated": ("radiated", canvas.BLUE),
    "amplifier_loss": ("amplifier", canvas.SKY),
    "circuits": ("circuits", canvas.PINK),
    "idle": ("idle", canvas.GREY),
    "leaked": ("leaked", canvas.INK),
    "charging_loss": ("lost in charging", canvas.ORANGE),
    "overflow": ("overflowed", canvas.RED),
    "battery": ("left", canvas.GREEN),
}


def _lost_label(arrived: np.ndarray, lost: np.ndarray) -> str | None:
    """The legend's entry for battery overflow, or None if the overflow is only rounding error."""
    return f"lost to a full battery: {lost.sum():.3g} J" if lost.sum() > _NEGLIGIBLE * arrived.sum() else None


def _energy_balance(ax: Axes, problem: Problem, solution: Solution) -> None:
    """Stack the running totals of every use and loss of energy, which add up to all that has arrived."""
    flows = flows_of(problem, solution)
    edges = canvas.slot_edges(len(problem.energy), canvas.MAX_LINE_POINTS)
    floor = np.zeros(len(edges))
    for name, (label, colour) in _ACCOUNTS.items():
        joules = np.asarray(getattr(flows, name), float)
        so_far = np.append(0, joules if name == "battery" else np.cumsum(joules))[edges]
        shown = so_far[-1] if so_far[-1] > _NEGLIGIBLE * problem.energy.sum() else 0
        ax.fill_between(
            edges, floor, floor + so_far, color=colour, alpha=0.8, lw=0, label=f"{label}: {shown:.3g} J"
        )
        floor = floor + so_far
    canvas.slot_axis(ax, edges)
    ax.set(ylim=(0, 1.05 * floor[-1] or 1), ylabel="Energy so far (J)")
    canvas.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0.2)


def energy(problem: Problem, solution: Solution, *, ax: Axes | None = None) -> Figure:
    """Draw the running totals, in joules, of the energy that has arrived and the energy that has been spent.

    Energy causality keeps the spent energy below the arrived energy. With a capacity, the spent energy stays
    in a grey band, whose top is what the battery has accepted and whose height is at most the capacity.
    Energy that a full battery has lost is shaded red.

    With hardware, the figure instead stacks where every joule has gone: radiated, lost in the amplifier,
    drawn by the circuits or the idle power, leaked, lost in charging, overflowed, or left in the battery.

    Args:
        problem: the problem that was solved.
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
        >>> wf.plots.energy(problem, solution).axes[0].get_ylabel()
        'Energy so far (J)'
    """
    canvas.require_solution_of(problem, solution)
    figure, ax = canvas.axes_of(ax)
    if problem.hardware is not None:
        _energy_balance(ax, problem, solution)
        return figure
    arrived, lost = np.asarray(problem.energy, float), np.asarray(solution.overflow, float)
    spent = np.asarray(flows_of(problem, solution).radio, float)
    edges = canvas.slot_edges(len(arrived), canvas.MAX_LINE_POINTS)
    total = np.cumsum(arrived)[edges[1:] - 1]
    stored = np.cumsum(arrived - lost)[edges[1:] - 1]
    ax.stairs(total, edges, baseline=None, color=canvas.ORANGE, lw=1.8, label="arrived")
    ax.plot(edges, np.append(0, np.cumsum(spent))[edges], color=canvas.BLUE, lw=1.5, label="spent")
    if np.isfinite(capacity := canvas.battery_of(problem).capacity):
        floor, label = np.maximum(stored - capacity, 0), f"within the capacity of {capacity:.3g} J"
        ax.stairs(stored, edges, baseline=floor, fill=True, color=canvas.GREY, alpha=0.25, lw=0, label=label)
    if loss := _lost_label(arrived, lost):
        ax.stairs(total, edges, baseline=stored, fill=True, color=canvas.RED, alpha=0.25, lw=0, label=loss)
    canvas.slot_axis(ax, edges)
    ax.set(ylim=(0, 1.05 * total[-1] or 1), ylabel="Energy so far (J)")
    canvas.legend(ax)
    return figure


def battery(problem: Problem, solution: Solution, *, ax: Axes | None = None) -> Figure:
    """Draw the battery's charge in joules, which jumps at each arrival and drains during each slot.

    Triangles mark overflows, and crosses mark brown-outs, in which the idle power goes unpaid. The capacity
    is a dashed line, which is out of view if it exceeds three times the highest charge. Beyond 400 slots,
    neighbouring slots are merged, and the figure shows their mean charge and its range.

    Args:
        problem: the problem that was solved.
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
        >>> wf.plots.battery(problem, solution).axes[0].get_ylabel()
        'Battery (J)'
    """
    canvas.require_solution_of(problem, solution)
    flows, limits = flows_of(problem, solution), canvas.battery_of(problem)
    arrived, lost = np.asarray(problem.energy, float), np.asarray(solution.overflow, float)
    figure, ax = canvas.axes_of(ax)
    # The charge at the end of each slot, and at its start, once the slot's packet has arrived.
    after = np.asarray(solution.battery, float)
    before = limits.available(np.append(0, after[:-1]) - flows.leaked, arrived)
    edges = canvas.slot_edges(len(after))
    if edges[1] == 1:  # every slot has a column of its own
        times, charge = np.repeat(edges, 2)[1:-1], np.stack([before, after], 1).ravel()
        ax.fill_between(times, charge, color=canvas.GREEN, alpha=0.2, lw=0)
        ax.plot(times, charge, color=canvas.GREEN, lw=1.2, label="charge")
    else:
        high, low = np.maximum.reduceat(before, edges[:-1]), np.minimum.reduceat(after, edges[:-1])
        label = f"range over {edges[1]} slots"
        ax.stairs(high, edges, baseline=low, fill=True, color=canvas.GREEN, alpha=0.25, lw=0, label=label)
        mean = canvas.run_means((before + after) / 2, edges)
        ax.stairs(mean, edges, baseline=None, color=canvas.GREEN, lw=1, label="mean charge")
    top = _mark_limit(ax, np.full(len(after), limits.capacity), before.max(), "capacity", "J")
    if loss := _lost_label(arrived, lost):
        amounts = np.add.reduceat(lost, edges[:-1])
        spilt = amounts > _NEGLIGIBLE * amounts.max()
        sizes = 6 + 40 * amounts[spilt] / amounts.max()
        heights = np.full(spilt.sum(), 1.06 * top)
        when = edges[:-1][spilt]
        ax.scatter(when, heights, sizes, marker="^", color=canvas.RED, lw=0, clip_on=False, label=loss)
    browned_out = np.add.reduceat(flows.brownout, edges[:-1]) > 0
    if browned_out.any():
        middles = (edges[:-1] + edges[1:])[browned_out] / 2
        label = f"brown-out: {flows.brownout.sum():.3g} J lacking"
        ax.scatter(middles, 0 * middles, 18, marker="x", color=canvas.INK, lw=1, clip_on=False, label=label)
    canvas.slot_axis(ax, edges)
    ax.set(ylim=(0, 1.12 * top), ylabel="Battery (J)")
    canvas.legend(ax)
    return figure


def power(problem: Problem, solution: Solution, *, ax: Axes | None = None) -> Figure:
    """Draw the power of each stream or mode in watts, summed over the subcarriers and stacked.

    With more than four streams, the fourth layer holds all but the first three. The peak power is a dashed
    line, which is out of view if it exceeds three times the highest power. If the radio is not always on, a
    second axis shows the duty cycle. Beyond 400 slots, neighbouring slots are merged, and the figure shows
    their mean powers and the total of the highest slot among them.

    Args:
        problem: the problem that was solved.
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
        >>> wf.plots.power(problem, solution).axes[0].get_ylabel()
        'Power (W)'
    """
    canvas.require_solution_of(problem, solution)
    figure, ax = canvas.axes_of(ax)
    powers = canvas.by_subcarrier(solution.powers).sum(1)
    totals, edges = powers.sum(1), canvas.slot_edges(len(powers))
    rotated = canvas.is_rotated(solution.rotations).any()
    kind = "mode" if rotated else "stream"  # a rotation spreads each constellation over the modes
    labels = [f"{kind} {k}" for k in range(powers.shape[1])]
    if not rotated and not isinstance(problem.inputs, AdaptiveModulation):
        labels = [f"{label} ({stream.name})" for label, stream in zip(labels, problem.inputs, strict=True)]
    if len(labels) > 4:  # more layers would be hard to tell apart, so the fourth holds all the rest
        powers = np.column_stack([powers[:, :3], powers[:, 3:].sum(1)])
        labels[3:] = [f"{kind}s 3 to {len(labels) - 1}"]
    floor = np.zeros(len(edges) - 1)
    for depth, label, colour in zip(canvas.run_means(powers, edges).T, labels, canvas.SERIES, strict=False):
        ax.stairs(floor + depth, edges, baseline=floor, fill=True, color=colour, lw=0, label=label)
        floor = floor + depth
    if edges[1] > 1:
        highest = np.maximum.reduceat(totals, edges[:-1])
        ax.stairs(highest, edges, baseline=None, color=canvas.GREY, lw=0.7, label="highest slot")
    top = _mark_limit(ax, canvas.battery_of(problem).peak_power, totals.max(), "peak power", "W")
    duty = np.ones(1) if solution.duty is None else canvas.run_means(np.asarray(solution.duty, float), edges)
    if duty.min() < 1:
        scale = top / (duty.max() or 1)
        ax.stairs(scale * duty, edges, baseline=None, color=canvas.RED, lw=1.2, label="duty (right)")
        ax.secondary_yaxis(
            "right", functions=(lambda y: np.multiply(y, 100 / scale), lambda y: np.multiply(y, scale / 100))
        ).set_ylabel("Duty (%)")
    canvas.slot_axis(ax, edges, [f"mean of {edges[1]} slots"] if edges[1] > 1 else [])
    ax.set(ylim=(0, 1.08 * top), ylabel="Power (W)")
    canvas.legend(ax)
    return figure


def _mark_limit(ax: Axes, limit: np.ndarray, reached: float, name: str, unit: str) -> float:
    """Draw each slot's `limit` as a dashed line, and return the height that the axes should show.

    A limit above three times the highest value `reached` stays out of view, as it would flatten the curves.
    """
    edges = canvas.slot_edges(len(limit))
    runs = np.maximum.reduceat(limit, edges[:-1])
    if np.isfinite(runs).any():
        label = f"{name}: {limit[0]:.3g} {unit}" if (limit == limit[0]).all() else name
        heights = np.where(np.isfinite(runs), runs, np.nan)
        canvas.step_line(ax, edges, heights, "--", color=canvas.INK, lw=1, label=label)
    return float(runs[runs <= 3 * reached].max(initial=reached)) or 1.0


def overview(problem: Problem, solution: Solution, *, title: str | None = None) -> Figure:
    """Draw `water_levels`, `power`, `energy` and `battery` above each other, on a new figure.

    If the problem's inputs are an `AdaptiveModulation`, the `modulation` panel follows the power.

    Args:
        problem: the problem that was solved.
        solution: a solver's result for `problem`.
        title: plain text for the top of the figure. By default there is none.

    Returns:
        A new Matplotlib figure with four or five panels, which share the axis of slots.

    Raises:
        ValueError: if `solution` does not fit `problem`, or holds NaN.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [2.0]], energy=[2.0, 0.0], inputs="gaussian")
        >>> solution = wf.mercury_water_flowing(problem)
        >>> figure = wf.plots.overview(problem, solution, title="Two slots")
        >>> len(figure.axes)
        4
    """
    canvas.require_solution_of(problem, solution)
    is_adaptive = isinstance(problem.inputs, AdaptiveModulation)
    drawings = [water_levels, power, *[modulation] * is_adaptive, energy, battery]
    figure = canvas.new_figure(10, 13 if is_adaptive else 10.5)
    panels = figure.subplots(len(drawings), sharex=True, height_ratios=[3] + [2] * (len(drawings) - 1))
    for draw, ax in zip(drawings, panels, strict=True):
        draw(problem, solution, ax=ax)
        ax.tick_params(labelbottom=True)
    # The names of the choices are long, and would push the other panels' labels far from their axes.
    figure.align_ylabels([ax for draw, ax in zip(drawings, panels, strict=True) if draw is not modulation])
    if title:
        figure.suptitle(canvas.plain(title), parse_math=False, usetex=False)
    return figure
