"""The mercury/water-filling picture of the paper, with a vessel for each stream in each slot.

A stream with gain λ and power p > 0, in a slot with water level W, is drawn as three layers:

    ground   1 / λ
    mercury  W − p − 1 / λ, which is zero for a Gaussian input
    water    p

A stream with no power is *dry*, and shows only its ground. So does a stream that its choice of modulation
leaves silent, however low its ground is.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution
from jaxwf.plots import canvas

_GROUND, _MERCURY, _PEAK = "#a5825f", "#c9ccd2", "#9fdcc8"
# The level is drawn to scale up to this many times the highest ground plus water. Above that, as when the
# streams saturate, the figure would show nothing but mercury.
_HEADROOM = 8
_MAX_VESSELS = 200  # more would be too thin to show their layers
_MAX_MARKS = 120  # more triangles for arrivals would overlap


def water_levels(
    problem: Problem,
    solution: Solution,
    *,
    slots: slice | None = None,
    subcarrier: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the paper's mercury/water-filling picture, with a vessel for each stream in each slot.

    The ground of a vessel reaches `1 / λ`, the reciprocal of the stream's gain. The water is as deep as the
    stream's power in watts, and mercury fills the space between the ground and the water. Gaussian inputs
    need no mercury. Where the solution rotates or reorders the streams, the vessels are the channel's modes.

    Args:
        problem: the problem that was solved.
        solution: a solver's result for `problem`.
        slots: the consecutive slots to show, such as `slice(100, 150)`. By default all are shown.
        subcarrier: the index of the subcarrier to show. By default the picture is the mean over all.
        ax: the Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The Matplotlib figure that holds the axes.

    Raises:
        ValueError: if `solution` does not fit `problem` or holds NaN, if `slots` selects no consecutive
            slots, or if `subcarrier` is out of range.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [2.0]], energy=[2.0, 0.0], inputs="gaussian")
        >>> solution = wf.mercury_water_flowing(problem)
        >>> figure = wf.plots.water_levels(problem, solution)
        >>> figure.axes[0].get_ylabel()
        'Height (W)'

    Reading the picture:
        - A triangle at the top marks an arrival, and is larger for more energy. More than 120 arrivals become
          a strip, which is darker for more energy.
        - A dotted line marks a new epoch, at which the level changes while the battery is empty or full. More
          than 60 such lines become ticks at the bottom.
        - A dashed level is too high to draw, as when the streams saturate. The mercury is then cut short, and
          the water is still to scale.
        - Green water belongs to a slot that the peak power limits. It lies on the ground, without mercury.
        - A stream that its choice of modulation leaves silent is dry, even if its ground is below the level.

        The picture explains the closed form. For other solvers, the mercury is only what remains between the
        ground and the water under the level that they report.

    Long schedules:
        Beyond 200 vessels, the picture averages over the streams, and beyond 200 slots over neighbouring
        slots too. The axis label says what was averaged. Use `slots` to zoom in.
    """
    canvas.require_solution_of(problem, solution)
    if not isinstance(slots, slice | None) or (slots and slots.step not in (None, 1)):
        raise ValueError(f"`slots` is {slots!r}; pass consecutive slots, such as slice(0, 20).")
    shown = np.arange(len(problem.energy))[slots or slice(None)]
    if not shown.size:
        raise ValueError(f"`slots` is {slots!r}, which holds none of the {len(problem.energy)} slots.")
    gains, powers = (canvas.by_subcarrier(values)[shown] for values in (problem.gains, solution.powers))
    # The tolerance allows for rounding in float32.
    at_peak = powers.sum((1, 2)) >= (1 - 1e-5) * canvas.battery_of(problem).peak_power[shown]
    if subcarrier is not None:
        chosen = [canvas.checked_index("subcarrier", subcarrier, gains.shape[1])]
        gains, powers = gains[:, chosen], powers[:, chosen]
    with np.errstate(divide="ignore", over="ignore"):
        ground, level = 1 / gains, np.exp(np.asarray(solution.log_level, float)[shown])

    count, subcarriers, streams = gains.shape
    merged = count * streams > _MAX_VESSELS
    edges = canvas.slot_edges(count, _MAX_VESSELS) if merged else np.arange(count + 1)

    def columns(values: np.ndarray) -> np.ndarray:
        """One height per drawn column, from `(slots, subcarriers, streams)`."""
        return canvas.run_means(values.mean((1, 2)), edges) if merged else values.mean(1).ravel()

    wet = (powers > 0) & np.isfinite(ground)
    water_top = np.where(wet, ground + powers, 0).max((1, 2))  # each slot's surface, were there no mercury
    level = np.where(at_peak, np.nan, level)
    scale = water_top.max() or (np.median(ground[gains > 0]) if gains.any() else 1.0)
    ceiling = _HEADROOM * scale
    if not (level[water_top > 0] <= ceiling).any():  # every level is off the scale: save the room
        ceiling = 1.5 * scale
    drawn_level = np.minimum(level, ceiling)
    surface = np.fmax(drawn_level, water_top)[:, None, None]
    mercury = np.where(wet, np.fmax(drawn_level[:, None, None] - powers - ground, 0), 0)
    # A deep fade has very high ground, which would dominate a mean over neighbours. So in a column that holds
    # water, dry ground counts only up to the surface.
    flooded = columns(np.minimum(ground, surface))
    filled = columns(wet) > 0
    top = 1.15 * ((flooded + columns(mercury + powers))[filled].max() if filled.any() else ceiling)
    layers = {
        "ground": (np.where(filled, flooded, columns(np.minimum(ground, top))), _GROUND),
        "mercury": (columns(mercury), _MERCURY),
        "water": (columns(powers * ~at_peak[:, None, None]), canvas.SKY),
        "water at peak power": (columns(powers * at_peak[:, None, None]), _PEAK),
    }

    figure, ax = canvas.axes_of(ax, height=4.2)
    walls = shown[0] + (edges if merged else np.arange(count * streams + 1) / streams)
    floor = np.zeros(len(walls) - 1)
    for label, (depth, colour) in layers.items():
        if depth.max() > (1e-5 * top if label == "mercury" else 0):  # rounding leaves a film of mercury
            ax.stairs(floor + depth, walls, baseline=floor, fill=True, color=colour, lw=0, label=label)
        floor = floor + depth
    if count <= 50 and streams > 1 and not merged:
        ax.vlines(shown[1:], 0, top, color="white", lw=0.8)
    # A level that is off the scale is drawn at the ceiling, and only in slots that hold water.
    cut = np.maximum.reduceat((level > ceiling) & (water_top > 0), edges[:-1])
    line = canvas.run_means(
        np.where(level > ceiling, np.where(water_top > 0, drawn_level, np.nan), drawn_level), edges
    )
    for label, where, style in (("water level", ~cut, "-"), ("level off the scale", cut, "--")):
        if np.isfinite(line[where]).any():
            heights = np.where(where, line, np.nan)
            canvas.step_line(ax, shown[0] + edges, heights, style, color=canvas.BLUE, label=label)
    _mark_epochs(ax, np.intersect1d(_epoch_starts(problem, solution), shown[1:]))
    _mark_arrivals(ax, shown, np.asarray(problem.energy, float)[shown], top)

    vessels = f"{streams} modes" if canvas.is_rotated(solution.rotations).any() else f"{streams} streams"
    averaged = {
        f"{edges[1]} slots": edges[1] > 1,
        vessels: merged and streams > 1,
        f"{subcarriers} subcarriers": subcarriers > 1,
    }
    remarks = [f"{vessels} side by side"] if streams > 1 and not merged else []
    if any(averaged.values()):
        remarks.append("mean of " + ", ".join(name for name, is_averaged in averaged.items() if is_averaged))
    canvas.slot_axis(ax, walls, remarks)
    ax.set(ylim=(0, 1.07 * top), ylabel="Height (W)")
    canvas.legend(ax)
    return figure


def _epoch_starts(problem: Problem, solution: Solution) -> np.ndarray:
    """The slots that begin an epoch: the level changes there, while the battery is empty or full.

    Leakage makes the level fall steadily within an epoch, which does not count as a change. The tolerances
    allow for rounding in float32.
    """
    level, left, arrivals = (
        np.asarray(values, float) for values in (solution.log_level, solution.battery, problem.energy)
    )
    battery = canvas.battery_of(problem)
    slack = 1e-4 * min(arrivals.max(), battery.capacity)
    empty_or_full = (left[:-1] <= slack) | (
        battery.available(left[:-1], arrivals[1:]) >= battery.capacity - slack
    )
    # Before the first arrival the battery is empty, but the level has no meaning.
    started = np.cumsum(arrivals)[:-1] > 0
    first = ~started & (arrivals[1:] > 0)
    fall = 0 if problem.hardware is None else float(problem.hardware.leakage * problem.slot_duration)
    changed = ~np.isclose(level[1:] + fall, level[:-1], rtol=1e-6, atol=1e-6, equal_nan=True)
    return 1 + np.flatnonzero(empty_or_full & changed & (started | first))


def _mark_epochs(ax: Axes, starts: np.ndarray) -> None:
    """Draw a dotted line at the start of each epoch, or only a tick at the bottom if there are many."""
    if starts.size:
        height, style = (0.93, ":") if starts.size <= _MAX_MARKS // 2 else (0.02, "-")
        across = ax.get_xaxis_transform()
        ax.vlines(starts, 0, height, transform=across, color=canvas.INK, lw=0.8, ls=style, label="new epoch")


def _mark_arrivals(ax: Axes, slots: np.ndarray, joules: np.ndarray, top: float) -> None:
    """Mark each arrival by a triangle that grows with its energy, or many by a shaded strip."""
    has_arrival = joules > 0
    if has_arrival.sum() > _MAX_MARKS:
        edges = canvas.slot_edges(len(slots))
        shades = LinearSegmentedColormap.from_list("arrivals", ["white", canvas.ORANGE])
        means = canvas.run_means(joules, edges)[None]
        ax.pcolormesh(slots[0] + edges, [1.02 * top, 1.06 * top], means, cmap=shades, vmin=0, rasterized=True)
        ax.scatter([], [], marker="s", color=canvas.ORANGE, label="arrivals")
    elif has_arrival.any():
        sizes = 8 + 60 * joules[has_arrival] / joules.max()
        heights = np.full(has_arrival.sum(), 1.035 * top)
        ax.scatter(
            slots[has_arrival],
            heights,
            sizes,
            marker="v",
            color=canvas.ORANGE,
            lw=0,
            clip_on=False,
            zorder=3,  # above the axis, on which the first slot's arrival sits
            label="arrivals",
        )
