"""The received constellation: the points that a receiver must tell apart, before and after the rotation."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxwf.constellations import Field
from jaxwf.model.modulation import AdaptiveModulation, Choice, choices_of, sent
from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution
from jaxwf.plots import canvas

_MAX_POINTS = 4096  # more points than this would merge into a blur, so a larger alphabet is sampled


def received_constellation(
    problem: Problem,
    solution: Solution,
    *,
    slot: int | None = None,
    subcarrier: int = 0,
    modes: Sequence[int] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw the noiseless received points of one slot, before and after the precoder's rotation.

    The points are `diag(sqrt(λ p)) Vᴴ s` for every symbol vector s, first with `V = I` and then with the
    solution's V. Both views use the solution's powers and its choice of modulation. The noise has unit power,
    and a circle shows its standard deviation per real dimension. For Gaussian inputs, and for joint alphabets
    of more than 4096 points, a fixed random sample of 4096 points is drawn.

    Args:
        problem: the problem that was solved.
        solution: a solver's result for `problem`.
        slot: the index of the slot to show. The default is the slot with the most bits among those that are
            rotated, or among all if none is.
        subcarrier: the index of the subcarrier to show.
        modes: the indices of the modes to show. One mode, as in `[0]`, shows its complex plane, and two show
            their real parts against each other. The default is the mode with the highest SNR in the complex
            field, and the two with the highest SNR in the real field.
        ax: two Matplotlib axes for the views before and after, or one for both. By default a new figure with
            two axes is made.

    Returns:
        The Matplotlib figure that holds the axes.

    Raises:
        ValueError: if `solution` does not fit `problem` or holds NaN, if an index is out of range, or if
            `modes` or `ax` has more than two entries.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[1.0], [2.0]], energy=[2.0, 0.0], inputs="gaussian")
        >>> solution = wf.mercury_water_flowing(problem)
        >>> figure = wf.plots.received_constellation(problem, solution, slot=1)
        >>> figure.axes[0].get_xlabel()
        'Mode 0 (slot 1)'
    """
    canvas.require_solution_of(problem, solution)
    snr = canvas.by_subcarrier(problem.gains) * canvas.by_subcarrier(solution.powers)
    count, subcarriers, streams = snr.shape
    subcarrier = canvas.checked_index("subcarrier", subcarrier, subcarriers)
    rotations = np.asarray(solution.rotations).reshape(*snr.shape, streams)[:, subcarrier]
    if slot is None:
        rotated = canvas.is_rotated(rotations)
        slot = int(np.argmax(np.asarray(solution.bits) * (rotated if rotated.any() else 1)))
    slot = canvas.checked_index("slot", slot, count)
    amplitudes = np.sqrt(snr[slot, subcarrier])
    if modes is None:
        modes = sorted(np.argsort(-amplitudes)[: 1 if problem.field == "complex" else 2])
    if np.shape(modes) not in ((1,), (2,)):
        raise ValueError(f"`modes` is {modes!r}; pass one or two, such as [0] or [0, 1].")
    modes = [canvas.checked_index("modes", mode, streams) for mode in modes]

    panels = np.ravel(np.array(canvas.new_figure(9, 4.8).subplots(1, 2) if ax is None else ax, object))
    if len(panels) not in (1, 2):
        raise ValueError(f"`ax` holds {len(panels)} axes; pass one or two.")
    choice = choices_of(problem.inputs)[canvas.choice_indices(problem, solution)[slot, subcarrier]]
    symbols = _symbols(choice, problem.field)
    before = _plane(symbols * amplitudes, modes)
    after = _plane(symbols @ rotations[slot].conj() * amplitudes, modes)
    noise = math.sqrt(0.5 if problem.field == "complex" else 1)  # its standard deviation per real dimension
    reach = 1.15 * max(noise, abs(before).max(), abs(after).max())
    for panel, view, label, colour in (
        (panels[0], before, "before rotation", canvas.ORANGE),
        (panels[-1], after, "after rotation", canvas.BLUE),
    ):
        points = np.unique(view, axis=0)
        panel.scatter(*points.T, np.clip(1500 / len(points), 2, 30), color=colour, lw=0, label=label)
    names = [f"Mode {mode}, in phase" if problem.field == "complex" else f"Mode {mode}" for mode in modes]
    names.append(f"Mode {modes[0]}, quadrature")
    place = f"slot {slot}, subcarrier {subcarrier}" if subcarriers > 1 else f"slot {slot}"
    if isinstance(problem.inputs, AdaptiveModulation):
        place += f": {canvas.choice_name(choice)}"
    circle = noise * np.exp(2j * np.pi * np.linspace(0, 1, 100))
    for panel in panels:
        figure, _ = canvas.axes_of(panel)
        panel.plot(circle.real, circle.imag, "--", color=canvas.GREY, lw=1, label="noise, 1 σ")
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        panel.set(xlabel=f"{names[0]} ({place})", ylabel=names[1])
        canvas.legend(panel)
    return figure


def _plane(points: np.ndarray, modes: Sequence[int]) -> np.ndarray:
    """The coordinates to draw, `(M, 2)`: the real parts of two modes, or both parts of one mode."""
    chosen = points[:, list(modes)]
    return chosen.real if len(modes) == 2 else np.hstack([chosen.real, chosen.imag])


def _symbols(choice: Choice, field: Field) -> np.ndarray:
    """Every vector of symbols s, as `(M, K)`, or a fixed random sample if there are too many.

    A silent stream sends the symbol 0.
    """
    if not any(stream.is_gaussian for stream in sent(choice)):
        used = [
            np.zeros(1) if stream is None else np.asarray(stream.points)[np.asarray(stream.probabilities) > 0]
            for stream in choice
        ]
        if math.prod(map(len, used)) <= _MAX_POINTS:
            vectors = np.zeros((1, 0))
            for points in used:
                vectors = np.column_stack([np.repeat(vectors, len(points), 0), np.tile(points, len(vectors))])
            return vectors
    random, columns = np.random.default_rng(0), []
    for stream in choice:
        if stream is None:
            columns.append(np.zeros(_MAX_POINTS))
        elif stream.is_gaussian:
            parts = [0.5**0.5, 0.5**0.5 * 1j] if field == "complex" else [1.0]
            columns.append(random.normal(size=(_MAX_POINTS, len(parts))) @ parts)
        else:
            weights = np.asarray(stream.probabilities, float)
            columns.append(random.choice(np.asarray(stream.points), _MAX_POINTS, p=weights / weights.sum()))
    return np.column_stack(columns)
