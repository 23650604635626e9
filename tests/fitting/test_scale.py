"""Data in chunks, on disk and on several ranks give the fit of the same data in memory."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import pyro_ph as ph
from pyro_ph._data.dataset import Dataset

from ..helpers import assert_close, example
from .data import log_likelihood, mixed_rows


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("pyro_ph._data.source.CHUNK_ROWS", 7000)


def test_streams_agree_with_memory(tmp_path, monkeypatch):
    x = example("pareto").sample((30_000,)).numpy()
    arguments = {"phases": 2, "family": "pareto", "starts": 3}
    whole = ph.fit(x, **arguments)
    np.save(tmp_path / "x.npy", x)
    monkeypatch.setattr("pyro_ph._data.source.CHUNK_ROWS", 7000)
    sources = [
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        np.array_split(x, 7),
        lambda: (
            {"data": part, "weights": np.full(len(part), 0.5)} for part in (x[::-1], x[:0], x)
        ),
    ]
    for source in sources:
        result = ph.fit(source, **arguments)
        assert result.converged
        assert result.data_is_sample
        assert_close(result.log_likelihood, result.distribution.log_prob(x).sum(), 1e-12)
        assert_close(result.log_likelihood, whole.log_likelihood, 1e-8)


@pytest.mark.usefixtures("small_chunks")
def test_errors_in_a_stream_name_the_global_row():
    x = np.arange(1.0, 20_001)
    x[15_000] = -1
    with pytest.raises(ValueError, match="row 15000 "):
        ph.fit([x[:100], x[100:]])
    with pytest.raises(TypeError, match="only once"):
        ph.fit(iter([x]))
    with pytest.raises(ValueError, match="same rows every time"):
        ph.fit(lambda: [np.random.rand(np.random.randint(20_000, 30_000))])


@pytest.mark.usefixtures("small_chunks")
def test_stand_ins_have_nearly_the_likelihood_of_the_data():
    d = example("weibull")
    x = d.sample((40_000,))
    limit = torch.rand(40_000).double() * 5
    right = ph.Observations.from_events(x.minimum(limit), x < limit)
    for seen, tolerance in ((right, 1e-7), (mixed_rows(d, 40_000), 0.05)):
        rows = Dataset.read(seen, None, None, None)[0].reduced(400, 3000)
        small = ph.Observations(rows.lower, rows.upper, entry=rows.entry)
        assert rows.size <= 3000
        assert_close(log_likelihood(d, small, rows.weight), log_likelihood(d, seen), tolerance)


def test_two_ranks(tmp_path):
    worker = Path(__file__).with_name("rank_worker.py")
    command = [sys.executable, "-m", "tests.fitting.rank_worker", str(tmp_path)]
    ranks = [subprocess.Popen([*command, str(rank)], cwd=worker.parents[2]) for rank in (0, 1)]
    try:
        assert [process.wait(timeout=200) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    assert first.pop("error").startswith("on rank 1: data is NaN in row 2")
    assert first.pop("unequal").startswith("init and seed must be the same on every rank")

    from .rank_worker import work

    for name, expected in work(lambda x, name: x, None).items():
        assert_close(first[name], expected, 1e-8 if "fit" in name else 1e-12)


def test_a_source_may_reuse_its_buffer_or_be_a_data_loader():
    x, buffer = torch.rand(600).double(), torch.empty(200).double()
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x), batch_size=20)
    for source in (lambda: (buffer.copy_(part) for part in x.split(200)), loader):
        assert_close(ph.fit(source, 1).distribution.mean, x.mean(), 1e-8)
    with pytest.raises(ValueError, match="rows or chunks"):
        ph.fit(list(x.split(20)))
