"""The demo prints both fits."""

import runpy


def test_demo(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["pyro_ph"])
    runpy.run_module("pyro_ph", run_name="__main__")
    text = capsys.readouterr().out
    for expected in ("Matrix-Pareto, 3 phases", "tail index", "99.5%", "empirical", "-1266.454"):
        assert expected in text
