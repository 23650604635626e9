"""Every Python block in the README and the manual runs, and the API reference is complete."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pyro_ph as ph

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.filterwarnings("error::pyro_ph.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_blocks_run_without_a_doubtful_fit(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": page.stem}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that line numbers are the page's
        exec(compile(padding + block[1], str(page), "exec"), namespace)
    plt.close("all")


def test_every_public_name_is_in_the_reference():
    listed = re.findall(
        r"\.\. auto\w+:: (?:pyro_ph\.)?(\w+)", (ROOT / "docs/api.md").read_text("utf-8")
    )
    assert set(listed) == set(ph.__all__) - {"__version__"}
    assert {name for name in vars(ph) if not name.startswith("_")} == set(listed)
