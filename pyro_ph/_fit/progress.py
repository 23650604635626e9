"""The progress bar of a fit."""

import sys
from typing import Any

from tqdm.auto import tqdm

__all__ = ["progress_bar"]


def progress_bar(progress: bool | None, description: str, total: int | None = None) -> Any:
    """A bar that by default appears after a second, and only in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
    return tqdm(
        desc=description,
        total=total,
        leave=False,
        disable=not (watched if progress is None else progress),
        delay=1.0 if progress is None else 0.0,
    )
