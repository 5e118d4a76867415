"""The time to an answer: whole processes with empty caches, so imports and all compilation count."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import header, row

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"  # the measured day is left out without it
DAY = ["--harvest", str(DATA / "midc_20181014.txt"), "--channels", str(DATA / "intel5300_csi.npy")]
DAY += ["--area", "1e-4", "--efficiency", "0.15", "--slot", "30min"]
NODE = "--circuit-power 20mW --amplifier-efficiency 30% --idle-power 5uW --leakage 5%/day"
NODE += " --charge-efficiency 90% --gain-db -100 --noise-figure 7 --bandwidth 20MHz"
SMALL_NODE = "capacity=15.0, hardware=wf.Hardware(0.5, 0.4, 0.1, 0.01, 0.85)"
FIVE = "qpsk,qpsk/16qam,qpsk/16qam,16qam/64qam,qpsk/256qam,off"
DAYS = {
    "A measured day, 16-QAM at 30 dB": "--inputs 16qam --gain-db 30",
    "The same for a bit-wise receiver": "--inputs 16qam --gain-db 30 --receiver bitwise",
    "The same for a linear receiver": "--inputs 16qam --gain-db 30 --receiver linear",
    "Bit-wise, with hardware and a link budget": f"--inputs 16qam --receiver bitwise {NODE}",
    "64-QAM at 38 dB": "--inputs 64qam --gain-db 38",
    "Five choices of modulation at 30 dB": f"--inputs {FIVE} --gain-db 30",
}


def _twice(*arguments: str) -> tuple[str, str, str]:
    """Seconds with empty caches, seconds with what that run left in them, and the output."""
    with tempfile.TemporaryDirectory() as folder:
        environment, times = os.environ | {"XDG_CACHE_HOME": folder}, []
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        for _ in range(2):
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, *arguments], env=environment, capture_output=True, check=True
            )
            times.append(f"{time.perf_counter() - start:.1f}")
    return times[0], times[1], done.stdout.decode()


def run(quick: bool) -> None:
    header("Time to an answer", "work", "first run, s", "second run, s", "closed form", "optimised", "bound")
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[
        0
    ]
    row("The README's example", *_twice("-c", "pass" if quick else example)[:2], "", "", "")
    if not quick:
        on_hardware = example.replace("wf.Problem(", f"wf.Problem({SMALL_NODE}, ")
        row("The same with a battery and hardware", *_twice("-c", on_hardware)[:2], "", "", "")
    commands = {"`jaxwf solve`: the paper's scenario": []}
    commands |= {name: DAY + flags.split() for name, flags in DAYS.items() if DATA.is_dir()}
    for name, flags in {} if quick else commands.items():
        *times, output = _twice("-m", "jaxwf", "solve", "--json", *flags)
        found = json.loads(output)
        optimised = f"{found['total_bits']:.1f} ± {found['stderr']:.2f}"
        row(name, *times, f"{found['closed_form_bits']:.1f}", optimised, f"{found['upper_bound_bits']:.1f}")
