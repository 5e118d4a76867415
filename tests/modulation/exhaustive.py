"""Small seeded problems with a choice of modulation, and their optimum by trying every sequence of choices.

The reference never sees an `AdaptiveModulation`. It lays the streams of all choices side by side as fixed
inputs, and gives no gain to those that a sequence does not use.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxwf as wf
from tests.oracles import hermite, pam_points
from tests.shared import shared_file

THREE = [("qpsk", "qpsk"), ("16qam", "qpsk"), ("64qam", None)]
FIVE = [("qpsk", "qpsk"), ("16qam", "qpsk"), ("16qam", "16qam"), ("64qam", "qpsk"), ("256qam", None)]
REAL = [("bpsk", "bpsk"), ("4pam", None)]
HARDWARE = wf.Hardware(
    circuit_power=3.0, amplifier_efficiency=0.6, idle_power=0.05, leakage=0.03, charge_efficiency=0.85
)


def seeded(seed, choices=THREE, shape=(4,), per="slot", static=False, **options):
    """The SNRs range from 0 to 25 dB, over which the best choice changes."""
    random = np.random.default_rng(seed)
    gains = -np.sort(-random.exponential(size=(*shape, len(choices[0]))), -1)
    gains = 10 ** random.uniform(-1, 1.5) * (np.broadcast_to(gains[:1], gains.shape) if static else gains)
    energy = 20 * random.exponential(size=shape[0]) * (random.random(shape[0]) < 0.7)
    energy[0] += 5
    return wf.Problem(gains=gains, energy=energy, inputs=wf.AdaptiveModulation(choices, per), **options)


def bits_of_sequence(problem, sequence, solver=wf.mercury_water_flowing):
    """The bits of the best powers for one `sequence` of choices, shaped like `Solution.modulation`."""
    sequence = sequence.reshape(sequence.shape + (1,) * (problem.gains.ndim - 1 - sequence.ndim))
    inputs, gains = [], []
    for number, choice in enumerate(problem.inputs.choices):
        for mode, stream in enumerate(choice):
            if stream is not None:
                inputs.append(stream)
                gains.append(jnp.where(sequence == number, problem.gains[..., mode], 0))
    return solver(problem.replace(gains=jnp.stack(gains, -1), inputs=inputs)).total_bits


@jax.jit
def best_of_all_sequences(problem):
    shape = problem.gains.shape[: -1 if problem.inputs.per == "subcarrier" else 1]
    sequences = itertools.product(range(len(problem.inputs.choices)), repeat=int(np.prod(shape)))
    sequences = np.reshape(list(sequences), (-1, *shape))
    return jax.lax.map(lambda sequence: bits_of_sequence(problem, sequence), sequences).max()


def real_day(gain_db, inputs, receiver="joint"):
    """A measured day of sunshine on 1 cm² at 15%, in 48 slots, over measured Wi-Fi channels."""
    sun = wf.io.read_harvest(shared_file("data/midc_20181014.txt"), area=1e-4, efficiency=0.15, slot="30min")
    channels = np.load(shared_file("data/intel5300_csi.npy"))[:48] * 10 ** (gain_db / 20)
    return wf.Problem(channels, energy=sun.arrivals, slot_duration=1800, inputs=inputs, receiver=receiver)


def held(problem, choice):
    """The problem with one `choice` as fixed inputs. Its silent streams must come last."""
    inputs = [stream for stream in choice if stream is not None]
    return problem.replace(gains=problem.gains[..., : len(inputs)], inputs=inputs)


def bits_by_quadrature(problem, solution):
    """Each slot's bits for real PAM on the joint receiver, from the solution's own B and choices."""
    gains, precoders = np.asarray(problem.gains), np.asarray(solution.precoders)
    channels = (
        np.sqrt(gains)[..., None] * precoders if problem.channels is None else problem.channels @ precoders
    )
    bits = []
    for channel, number in zip(np.asarray(channels), np.asarray(solution.modulation), strict=True):
        choice = problem.inputs.choices[number]
        sends = np.array([stream is not None for stream in choice])
        assert not channel[:, ~sends].any(), "a silent stream has power"
        alphabets = [pam_points(len(stream.points)) for stream in choice if stream is not None]
        bits.append(hermite(np.linalg.qr(channel[:, sends]).R, alphabets, nodes=60)[0])
    return np.asarray(solution.duty) * bits
