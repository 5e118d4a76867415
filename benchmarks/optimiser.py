"""Time to 99.8% of the best bits on the paper's scenario, against the plain baseline with Adam."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxwf as wf
from benchmarks.timing import header, row, seconds
from jaxwf.baselines.plain_monte_carlo import plain_bits, symbol_table
from jaxwf.model.prepared_problem import PreparedProblem, time_last
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.unitary import turned
from jaxwf.waterfilling.projection import projected_step

TARGET = 0.998


def plain_ascent(problem: wf.Problem, steps: int, samples: int) -> Iterator[tuple[float, Array, Array]]:
    """Seconds so far, powers and rotations after each step. It gets the same good start as the library."""
    prepared = PreparedProblem.of(problem)
    coordinates = Coordinates.of(prepared, (), ranked=False)
    symbols, gains = jnp.asarray(symbol_table(list(problem.inputs))), problem.gains * coordinates.unit
    pairing = jnp.eye(gains.shape[1])[jnp.argsort(gains, 1)]  # the inputs are listed from small to large
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.03))

    def rotations(turn: Array) -> Array:
        return turned(pairing, turn - turn.mT)

    def slot(item: tuple) -> tuple[Array, Array]:
        def loss(powers: Array, turn: Array, gain: Array, base: Array, key: Array) -> Array:
            channel = (
                jnp.sqrt(gain * (powers + 1e-3))[:, None] * turned(base[None], (turn - turn.T)[None])[0].T
            )
            return -plain_bits(channel, key, symbols, samples)

        return jax.grad(loss, (0, 1))(*item)

    @jax.jit
    def step(parameters: tuple, state: optax.OptState, key: Array) -> tuple:
        gradients = lax.map(slot, (*parameters, gains, pairing, jax.random.split(key, len(gains))))
        (_, turning), state = optimiser.update(gradients, state)
        # Adam's own scaling of each power is the metric of the projection, or the two would disagree.
        adam = state[0]
        slope = time_last(-optax.bias_correction(adam.mu[0], 0.9, adam.count))
        size = time_last(jnp.sqrt(optax.bias_correction(adam.nu[0], 0.999, adam.count)))
        step_size = optax.cosine_decay_schedule(0.3, steps, 0.03)(adam.count) / (size + 1e-8)
        powers = projected_step(coordinates.budget, time_last(parameters[0]), slope, step_size).powers
        return (prepared.time_first(powers), parameters[1] + turning), state

    start = wf.directional_water_filling(problem).powers / coordinates.unit
    parameters = start, 0.15 * jax.random.normal(jax.random.key(0), pairing.shape)
    state, elapsed = optimiser.init(parameters), 0.0
    compiled = step.lower(parameters, state, jax.random.key(0)).compile()
    for key in jax.random.split(jax.random.key(1), steps):
        results: list = []
        elapsed += seconds(lambda: results.extend(compiled(parameters, state, key)) or results)  # noqa: B023
        parameters, state = results
        yield elapsed, parameters[0] * coordinates.unit, rotations(parameters[1])


def run(quick: bool) -> None:
    problem = (
        wf.scenarios.paper(slots=8, packets=3, inputs=["bpsk", "4-pam"]) if quick else wf.scenarios.paper()
    )

    def score(powers: Array, rotations: Array) -> float:
        return float(wf.evaluate(problem, powers, rotations).sum())

    header("Optimising precoders on the paper's scenario", "method", "s", "share of the best bits")
    solve = functools.partial(wf.optimize_precoders, problem, samples=64)
    best = solve(starts=2 if quick else 8)
    best_bits, ours = score(best.powers, best.rotations), np.nan
    for steps in (5, 8, 12, 20, 50):
        found = solve(starts=1, steps=steps)  # also compiles
        ours, share = (
            seconds(functools.partial(solve, starts=1, steps=steps)),
            score(found.powers, found.rotations) / best_bits,
        )
        if share >= TARGET:
            break
    row(f"`optimize_precoders(starts=1, steps={steps})`", f"{ours:.1f}", f"{share:.2%}")
    for samples in (64, 256):
        for count, (elapsed, *point) in enumerate(plain_ascent(problem, 10 if quick else 150, samples), 1):  # noqa: B007
            if count % 5 == 0 and (share := score(*point) / best_bits) >= TARGET:
                break
        verdict = (
            f"{elapsed / ours:.0f}×" if share >= TARGET else f"over {elapsed / ours:.0f}×: target not reached"
        )
        row(f"plain baseline, {samples} samples, {count} steps", f"{elapsed:.1f} ({verdict})", f"{share:.2%}")
