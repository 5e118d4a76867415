"""The problems that the experiments share. Equal shapes and settings let them share compiled code too."""

import jax
import numpy as np

import jaxwf as wf
from jaxwf.constellations import Inputs

SLOTS = 12
INPUTS = {"real": ("4-pam", "bpsk"), "complex": ("16qam", "qpsk")}
SAMPLES = 128  # a channel and step of the optimisers
DRAWS = 100  # a point; the errors are then a tenth of the scatter between draws


def fields(quick: bool) -> tuple[str, ...]:
    """Quick mode leaves out the complex field, which would compile every optimiser again."""
    return ("real",) if quick else ("real", "complex")


def draws(quick: bool) -> int:
    """Two are the fewest that have a standard error."""
    return 2 if quick else DRAWS


def paper(seed: int, power: float, static: bool = False) -> wf.Problem:
    """The paper's set-up. A seed gives the same gains and arrival times at every power."""
    return wf.scenarios.paper(jax.random.key(seed), mean_power=power, static=static, capacity=np.inf)


def gaussian_matrices(rng: np.random.Generator, size: int, field: str) -> np.ndarray:
    """A square matrix a slot, with independent entries of unit variance."""
    real, imaginary = rng.normal(size=(2, SLOTS, size, size))
    return real if field == "real" else (real + 1j * imaginary) / np.sqrt(2)


def rayleigh_gains(rng: np.random.Generator, size: int, field: str) -> np.ndarray:
    """The gains of a square link in Rayleigh fading, strongest first."""
    return np.linalg.svd(gaussian_matrices(rng, size, field), compute_uv=False) ** 2


def conditioned_gains(condition: float) -> np.ndarray:
    """Static gains with this ratio of singular values. They sum to 4, the mean of a 2×2 Rayleigh link."""
    return np.tile(4 * np.array([condition**2, 1]) / (condition**2 + 1), (SLOTS, 1))


def title(inputs: tuple[str, ...]) -> str:
    return " + ".join(inputs).upper().replace("QAM", "-QAM")


def small(
    seed: int, gains: np.ndarray, power: float, field: str, inputs: Inputs | None = None, packets: int = 4
) -> wf.Problem:
    """A short problem with slots of one second and no limit on the battery or the peak."""
    energy = wf.scenarios.harvest(
        jax.random.key(seed), slots=SLOTS, packets=packets, mean_power=power, slot_duration=1.0
    )
    return wf.Problem(
        gains=gains,
        energy=energy,
        inputs=inputs or INPUTS[field],
        field=field,
        capacity=np.inf,
        peak_power=np.inf,
    )
