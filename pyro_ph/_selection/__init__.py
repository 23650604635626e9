"""Model choice."""

from .search import select
from .selection import Selection

__all__ = ["Selection", "select"]
