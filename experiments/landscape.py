"""How does the information of a real 2×2 link depend on the angle of the rotation?"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxwf as wf
from experiments import links, report

POWERS = (1.0, 10.0, 30.0)
CONDITION = 4.0
ANGLES = np.arange(180)  # degrees; half a turn only changes the symbols' signs


def measure(power: float) -> pd.DataFrame:
    """Equal powers on the modes. At 0° BPSK rides the strong mode, and at 90° 4-PAM does."""
    cos, sin = np.cos(np.radians(ANGLES)), np.sin(np.radians(ANGLES))
    rotations = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), -1, 0)
    amplitudes = np.sqrt(links.conditioned_gains(CONDITION)[0, ::-1] * power / 2)
    found = wf.estimate(amplitudes[:, None] * rotations.mT, links.INPUTS["real"])
    columns = {"bits": np.asarray(found.bits), "bits_stderr": np.asarray(found.stderr)}
    return pd.DataFrame({"power": power, "degrees": ANGLES} | columns)


def peaks(curve: pd.DataFrame) -> pd.DataFrame:
    """The angles that beat all others within five degrees."""
    around = np.max([np.roll(curve.bits, shift) for shift in range(-5, 6)], axis=0)
    return curve[curve.bits == around]


def run(out: Path, quick: bool) -> None:
    curves = [measure(power) for power in report.progress(POWERS[1:2] if quick else POWERS, "Landscape")]
    report.save_table(pd.concat(curves), out / "landscape.csv")
    print("The identity, and the local maxima")
    report.show_table(pd.concat([part for curve in curves for part in (curve[:1], peaks(curve))]))
    figure, axes = report.panels(1, len(curves), squeeze=False)
    figure.set_size_inches(9.4, 3.2)
    for ax, curve in zip(axes[0], curves, strict=True):
        error = report.Z95 * curve.bits_stderr
        ax.fill_between(curve.degrees, curve.bits - error, curve.bits + error, alpha=0.3)
        ax.plot(curve.degrees, curve.bits)
        ax.plot("degrees", "bits", "k*", data=peaks(curve), label="Local maxima")
        ax.set(title=f"Power {curve.power[0]:g}", xticks=range(0, 181, 45))
    axes[0, 0].set(ylabel="Bits per channel use")
    axes[0, 0].legend(loc="lower center")
    figure.supxlabel("Angle in degrees (0: BPSK on the strong mode, 90: 4-PAM on it)", fontsize=10)
    report.save_figure(figure, out / "landscape.png")
