"""Building a pair table: at each SNR x of the grid, maximise I(V diag(x) Vᴴ) over V, from many starts.

The ascent is that of the gradient solver, with the powers fixed. At high SNR there are many narrow optima. An
entry's own starts seldom find the best one, but the same optimum stays the best over a patch of the grid. So
each entry also tries its neighbours' rotations, which spreads a good rotation over its patch.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxwf._runtime.compiling import fold_in
from jaxwf.constellations import Constellation, Field
from jaxwf.information.receivers import receiver_named
from jaxwf.information.vector.sampling import Sampling
from jaxwf.model.evaluation import rotated_estimate
from jaxwf.precoding.ascent import DEFAULT_OPTIMIZER, decay
from jaxwf.precoding.rate_objective import mode_gradients
from jaxwf.precoding.tables.table import GRID, PairTable, TableSpec, grid

_BLOCK = 64  # samples; every count below is a multiple, so that one compilation serves them all
_SCREENED = 12  # each start is the best of this many random rotations
# An optimum narrows as 1 / √x₁, so the optimiser's steps are scaled by min(_BASIN / √x₁, 1). Empirical.
_BASIN = 3.0
_NEIGHBOURS = (1, 0), (-1, 0), (0, 1), (0, -1)


class _Stage(NamedTuple):
    """One pass over the table: ascents from each entry's starts, and then trials of neighbours' rotations."""

    starts: int  # random starts per entry; with none, one ascent continues from the best rotation so far
    turn_rate: float  # the first step size, as a share of the optimiser's own
    step_samples: int  # per step of an ascent
    judge_samples: int  # per comparison of a new rotation with the best so far
    distances: tuple[int, ...]  # on the grid, at which the four neighbours are tried, in this order


# The steps per ascent and the stages are empirical. From stage to stage, the steps get shorter, and both the
# gradients and the comparisons take more samples.
_STEPS = 16
_STAGES = (
    _Stage(6, 0.7, 64, 512, (1, 2, 4, 1)),
    _Stage(0, 0.25, 128, 1024, (3, 1)),
    _Stage(0, 0.08, 512, 2048, (1,)),
)
_FINAL_SAMPLES = 8192  # for the bits that the table keeps, by which entries are ranked against each other


def samples_for(effort: int = 1) -> int:
    """The number of samples that `build` draws over all entries."""
    each = _FINAL_SAMPLES
    for stage in _STAGES:
        ascents, judged = max(stage.starts, 1), 1 + len(_NEIGHBOURS) * len(stage.distances)
        each += (stage.starts * _SCREENED + ascents * _STEPS) * stage.step_samples
        each += (ascents + judged) * stage.judge_samples
    return effort * each * GRID[0] * GRID[1]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _estimate(
    inputs: tuple[Constellation, ...],
    field: Field,
    receiver: str,
    snr: Array,
    rotations: Array,
    key: Array,
    blocks: Array,
) -> tuple[Array, Array]:
    """The bits and their gradient in V. All entries share the samples, so their errors largely cancel."""
    found = rotated_estimate(
        snr, rotations, inputs, field, receiver_named(receiver), key, Sampling(_BLOCK, (1, blocks)), True
    )
    return found.bits, mode_gradients(snr, rotations, found.mmse, field)[1]


_turn = jax.jit(lambda *arguments: DEFAULT_OPTIMIZER.step(*arguments))


class Search:
    """The state of a build: the best rotation so far of every entry. Seeds are fixed, so builds repeat."""

    def __init__(self, spec: TableSpec, snr: np.ndarray, report: Callable):
        self.spec, self.snr, self.report = spec, snr, report
        self.random, self.keys = np.random.default_rng(0), itertools.count()
        identity = np.eye(2, dtype=complex if spec.field == "complex" else float)
        self.rotations = np.tile(identity, (len(snr), 1, 1))

    def new_key(self) -> Array:
        return fold_in(jax.random.key(0, impl="threefry2x32"), next(self.keys))

    def estimate(self, rotations: np.ndarray, key: Array, samples: int) -> tuple[np.ndarray, np.ndarray]:
        found = _estimate(*self.spec, self.snr, rotations, key, np.int32(samples // _BLOCK))
        found = jax.device_get(found)
        self.report(samples * len(self.snr))
        return found

    def random_start(self, samples: int) -> np.ndarray:
        """For each entry, the best of `_SCREENED` random rotations."""
        parts = self.random.normal(size=(2, _SCREENED, *self.rotations.shape))
        tried = np.linalg.qr(parts[0] + 1j * parts[1] if self.spec.field == "complex" else parts[0]).Q
        key = self.new_key()
        bits = [self.estimate(rotations, key, samples)[0] for rotations in tried]
        return tried[np.argmax(bits, 0), np.arange(len(self.snr))]

    def ascended(self, rotations: np.ndarray, turn_rate: float, samples: int) -> np.ndarray:
        """The rotations after one ascent from `rotations`, in all entries at once."""
        rate = turn_rate * np.minimum(_BASIN / np.sqrt(self.snr[:, :1, None]), 1)
        state = DEFAULT_OPTIMIZER.init(rotations)
        for step in range(_STEPS):
            gradient = self.estimate(rotations, self.new_key(), samples)[1]
            rotations, state = _turn(rotations, gradient, state, rate * decay(step / _STEPS))
        return np.asarray(rotations)

    def run(self, stage: _Stage, effort: int) -> None:
        """Run one stage. `effort` repeats a stage with random starts, and multiplies another's samples."""
        key, judge_samples = self.new_key(), stage.judge_samples * (1 if stage.starts else effort)
        best = self.estimate(self.rotations, key, judge_samples)[0].copy()

        def offer(rotations: np.ndarray) -> None:
            bits = self.estimate(rotations, key, judge_samples)[0]
            wins = bits > best
            best[wins], self.rotations[wins] = bits[wins], rotations[wins]

        if not stage.starts:
            offer(self.ascended(self.rotations.copy(), stage.turn_rate, effort * stage.step_samples))
        for _ in range(effort if stage.starts else 1):
            for _ in range(stage.starts):
                offer(
                    self.ascended(self.random_start(stage.step_samples), stage.turn_rate, stage.step_samples)
                )
            for distance, direction in itertools.product(stage.distances, _NEIGHBOURS):
                index = np.indices(GRID) + distance * np.reshape(direction, (2, 1, 1))
                offer(self.rotations[np.ravel_multi_index(tuple(index), GRID, mode="clip").ravel()])


def build(spec: TableSpec, report: Callable[[int], None], effort: int = 1) -> PairTable:
    """Build a table, outside any trace and with float64 on. `report` gets the samples of each estimate."""
    search = Search(spec, grid(spec.inputs, spec.field), report)
    for stage in _STAGES:
        search.run(stage, effort)
    pieces = effort * _FINAL_SAMPLES // _STAGES[-1].judge_samples  # short calls, so that Ctrl-C is prompt
    bits = [
        search.estimate(search.rotations, search.new_key(), _STAGES[-1].judge_samples)[0]
        for _ in range(pieces)
    ]
    return PairTable(search.rotations, np.mean(bits, 0))
