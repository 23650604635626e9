"""Run the other packages, where they are installed. Each gives (seconds, log-likelihood)."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .harness import timed


def run_r(package, task, *arguments, **inputs):
    """None if R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, value in inputs.items():
            np.savetxt(Path(folder) / name, np.asarray(value), delimiter=",", fmt="%.17g")
        script = Path(__file__).with_name("peers.R")
        done = subprocess.run(
            ["Rscript", str(script), package, task, folder, *map(str, arguments)],
            capture_output=True,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
    if done.returncode == 3:
        return None
    if done.returncode:
        raise RuntimeError(f"{package} failed at {task}:\n{done.stderr}")
    seconds, value = map(float, done.stdout.rpartition("RESULT")[2].split())
    return seconds, None if np.isnan(value) else value


def phasedist_step(initial_probs, matrix, x):
    try:
        import phasedist
    except ImportError:
        return None

    def run(steps):
        return phasedist.fit(
            obs=x.numpy(),
            nphases=len(matrix),
            dtype="custom",
            initdist=initial_probs.numpy().copy(),
            initphgen=matrix.numpy().copy(),
            initexitrates=-matrix.numpy().sum(1),
            randominit=False,
            fixediter=steps,
        )

    (short, model), (long, _) = timed(lambda: run(1)), timed(lambda: run(3))
    return (long - short) / 2, float(model.getloglik())
