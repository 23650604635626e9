"""Time and peak memory as the rows grow. Each case runs in a process of its own (Linux only)."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import pyro_ph as ph

from .harness import chain, lognormal, timed


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(work, rows):
    torch.set_num_threads(1)
    ph.fit(lognormal(500), 2, starts=1)  # load everything first
    with tempfile.TemporaryDirectory() as folder:
        if work == "fit from disk":
            path, size = Path(folder) / "rows", 1_000_000
            with path.open("wb") as file:
                for seed in range(rows // size):
                    lognormal(size, seed).numpy().tofile(file)

            def x():
                return (np.fromfile(path, count=size, offset=8 * i) for i in range(0, rows, size))
        else:
            x = lognormal(rows)
        initial, matrix = chain(20)

        def gradient():
            total = ph.PhaseType(initial, matrix.requires_grad_()).log_prob(x).sum()
            total.backward()
            return float(total.detach())

        def fit():
            return ph.fit(x, family="pareto").log_likelihood

        Path("/proc/self/clear_refs").write_text("5")  # reset this process's peak
        before = megabytes("VmRSS")
        seconds, value = timed(gradient if work.startswith("gradient") else fit)
    memory = megabytes("VmHWM") - before
    print(f"| {work} | {rows:,} | {seconds:.3g} s | {memory:.0f} MB | {value:.3f} |")


def run(options):
    print("\n### Scale\n\n| Work | Rows | Time | Memory beyond the data | Log-likelihood |")
    print("|---|---|---|---|---|", flush=True)
    cases = [(work, 10**k) for work in ("gradient, 20 phases", "fit") for k in (5, 6, 7)]
    for work, rows in cases + [("fit from disk", 10**8)] * options.huge:
        subprocess.run([sys.executable, "-m", __name__, work, str(rows)], check=True)


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
