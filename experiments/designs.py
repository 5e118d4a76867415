"""What do rotations gain over what real radios do: no precoding, or a choice of modulation?"""

import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxwf as wf
from experiments import report
from experiments.receivers import RECEIVERS

DATA = Path(__file__).parents[2] / "shared" / "data"  # the measured day is left out without it
INPUT = "16qam"
# Every pair of square QAMs with at most the 8 bits of two 16-QAM symbols. Any other stream that could be
# silent can also be QPSK with no power.
CHOICES = [("qpsk", "qpsk"), ("16qam", "qpsk"), ("16qam", "16qam"), ("64qam", "qpsk"), ("256qam", None)]
GAINS_DB = (12, 18, 24, 30, 36, 42)
RAYLEIGH_SLOTS = 512
RAYLEIGH_POWER = 0.02  # which gives it about the SNRs of the measured day
DESIGNS = {  # the label and the style of each
    "no_precoding": ("No precoding", "C7x:"),
    "fixed": ("16-QAM on the modes", "ks--"),
    "adaptive": ("Adaptive modulation", "C2^-"),
    "rotations": ("16-QAM with rotations", "C0o-"),
    "both": ("Adaptive modulation with rotations", "C3-"),
}


def measured_day() -> wf.Problem:
    """A day of sunshine on 1 cm² at 15% in 48 slots, over 30 subcarriers of a 3 × 2 Wi-Fi link."""
    sun = wf.io.read_harvest(DATA / "midc_20181014.txt", area=1e-4, efficiency=0.15, slot="30min")
    channels = np.load(DATA / "intel5300_csi.npy")[:48]
    return wf.Problem(channels, energy=sun.arrivals, slot_duration=sun.slot_duration, inputs=INPUT)


def rayleigh(slots: int) -> wf.Problem:
    """A 2 × 2 link that fades anew in each slot, with a packet in 40% of the slots."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, slots, 2, 2))
    energy = wf.scenarios.harvest(
        jax.random.key(0), slots=slots, packets=2 * slots // 5, mean_power=RAYLEIGH_POWER, slot_duration=1.0
    )
    return wf.Problem((real + 1j * imaginary) / np.sqrt(2), energy=energy, inputs=INPUT)


def snr_db(problem: wf.Problem) -> float:
    """The mean SNR at a receive antenna, if the harvest were spread evenly over all slots and subcarriers."""
    power = problem.energy.sum() / problem.slot_duration / np.prod(problem.channels.shape[:-2])
    return float(10 * np.log10(power * np.mean(abs(problem.channels) ** 2)))


def measure(problem: wf.Problem) -> dict:
    choosing = problem.replace(inputs=wf.AdaptiveModulation(CHOICES))
    solutions = {
        "no_precoding": wf.no_precoding(problem, samples=1024),
        "fixed": wf.mercury_water_flowing(problem),
        "adaptive": wf.mercury_water_flowing(choosing),
        "rotations": wf.optimize_precoders(problem),
        "both": wf.optimize_precoders(choosing),
    }
    row = {name: float(own.total_bits) for name, own in solutions.items()}
    row |= {f"{name}_stderr": float(own.stderr) for name, own in solutions.items()}
    if problem.receiver == "joint":  # the certificate holds for the other receivers too, but is loose there
        row["rotations_certified"] = float(wf.certify(problem, solutions["rotations"]).bound)
        row["both_certified"] = float(wf.certify(choosing, solutions["both"]).bound)
    return row


def plot(table: pd.DataFrame, path: Path) -> None:
    links = list(table.link.unique())
    figure, axes = report.panels(len(links), len(RECEIVERS), sharex=True, sharey=True, squeeze=False)
    for (row, link), (column, receiver) in itertools.product(enumerate(links), enumerate(RECEIVERS)):
        ax, own = axes[row, column], table[(table.link == link) & (table.receiver == receiver)]
        for name, (label, style) in DESIGNS.items():
            ax.plot(own.snr_db, 100 * own[name] / own.both, style, ms=4, label=label)
        ax.plot(own.snr_db, 100 * own.both_certified / own.both, "k-", lw=0.8, label="Certified bound")
        ax.set(title=f"{link}, {RECEIVERS[receiver].lower()} receiver")
    for ax in axes[:, 0]:
        ax.set(ylabel="Bits, % of the best design")
    for ax in axes[-1]:
        ax.set(xlabel="Mean SNR, dB")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    links = {"Measured day": measured_day()} if DATA.is_dir() and not quick else {}
    links["Rayleigh fading"] = rayleigh(8 if quick else RAYLEIGH_SLOTS)
    settings = itertools.product(
        links, list(RECEIVERS)[: 1 if quick else None], GAINS_DB[:: 3 if quick else 1]
    )
    rows = []
    for link, receiver, gain_db in report.progress(settings, "Designs"):
        problem = links[link].replace(channels=10 ** (gain_db / 20) * links[link].channels, receiver=receiver)
        rows.append(
            {"link": link, "receiver": receiver, "gain_db": gain_db, "snr_db": snr_db(problem)}
            | measure(problem)
        )
    table = report.save_table(rows, out / "designs.csv")
    report.show_table(table)
    plot(table, out / "designs.png")
