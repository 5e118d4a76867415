"""Value and gradient of the mutual information, against the plain baseline."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import ortho_group

import jaxwf as wf
from benchmarks.timing import fastest, header, row
from jaxwf.baselines.plain_monte_carlo import plain_bits, symbol_table

CASES = {
    "BPSK, 4-, 16-, 32-PAM": [wf.pam(q) for q in (2, 4, 16, 32)],
    "4×4 4-PAM": [wf.pam(4)] * 4,
    "2×2 16-QAM": [wf.qam(16)] * 2,
}
DECIBELS = (-10, 0, 10, 20, 30)
WEAK_MODES = (30, 30, 5, 5), (30, 24, 15, 0)  # in dB, as optimised precoders leave them
SAMPLES, CHANNELS, KEYS = 4096, 8, 24


def rayleigh(inputs: list[wf.Constellation], dtype: str) -> np.ndarray:
    """Channels of 0 dB: the mean signal power at each receiving antenna equals the noise power."""
    size = len(inputs)
    real, imaginary = (
        np.random.default_rng(0).normal(size=(2, CHANNELS, size, size)).astype(dtype) / size**0.5
    )
    return (real + 1j * imaginary) / 2**0.5 if inputs[0].is_complex else real


def links(inputs: list[wf.Constellation], dtype: str) -> dict[int | str, np.ndarray]:
    """Channels by their SNR in dB: Rayleigh ones, and for the largest alphabet also given modes, rotated."""
    found: dict[int | str, np.ndarray] = {db: rayleigh(inputs, dtype) * 10 ** (db / 20) for db in DECIBELS}
    if inputs is next(iter(CASES.values())):
        rotations = ortho_group.rvs(len(inputs), CHANNELS, random_state=0)
        for modes in WEAK_MODES:
            found[", ".join(map(str, modes))] = (10 ** (np.array(modes)[:, None] / 20) * rotations).astype(
                dtype
            )
    return found


def contenders(inputs: list[wf.Constellation], like: np.ndarray) -> tuple[Callable, Callable]:
    """Ours and the baseline, each from channels and a key to values and gradients."""
    symbols = jnp.asarray(symbol_table(inputs), like.dtype)
    # The baseline is fastest on pieces of about 1024 samples, so it gets them.
    piece = jax.value_and_grad(functools.partial(plain_bits, symbols=symbols, samples=1024))

    def plain(channels: Array, key: Array) -> tuple[Array, Array]:
        repeated = jnp.repeat(channels, SAMPLES // 1024, 0)
        pieces = lax.map(lambda item: piece(*item), (repeated, jax.random.split(key, len(repeated))))
        return jax.tree.map(lambda x: x.reshape(len(channels), -1, *x.shape[1:]).mean(1), pieces)

    def ours(channels: Array, key: Array) -> tuple[Array, Array]:
        return jax.vmap(
            jax.value_and_grad(lambda g: wf.mutual_information(g, inputs, key=key, samples=SAMPLES))
        )(channels)

    return jax.jit(ours), jax.jit(plain)


def variances(function: Callable, channels: Array, keys: Array) -> tuple[float, float]:
    """The variances over keys of the value and the gradient, summed over channels."""
    values, gradients = map(np.array, zip(*(function(channels, key) for key in keys), strict=True))
    return values.var(0).sum(), gradients.var(0).sum()


def run(quick: bool) -> None:
    """From 10 dB up. Below that the control variates leave so little error that ratios mislead."""
    columns = "inputs", "dB", "ns a sample", "speed a sample", "time × variance", "the same, gradient"
    header("Value and gradient against the plain baseline, in float64", *columns)
    keys = jax.random.split(jax.random.key(0), 2 if quick else KEYS)
    for name, inputs in list(CASES.items())[2 if quick else 0 :]:
        ours, plain = contenders(inputs, rayleigh(inputs, "float64"))
        for db, link in links(inputs, "float64").items():
            if db in (-10, 0, 30):  # at 30 dB all are saturated
                continue
            channels = jnp.asarray(link)
            fast, slow = fastest(*(functools.partial(f, channels, keys[0]) for f in (ours, plain)), rounds=4)
            spreads = variances(plain, channels, keys[: len(keys) // 2 + 1]), variances(ours, channels, keys)
            ratios = slow / fast * np.divide(*spreads)
            speed = f"{fast / CHANNELS / SAMPLES * 1e9:.0f}", f"{slow / fast:.0f}×"
            row(name, db, *speed, *(f"{float(f'{ratio:.2g}'):,.0f}×" for ratio in ratios))
