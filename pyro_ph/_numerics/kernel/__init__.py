"""The one kernel, which computes every matrix exponential; see docs/numerics.md."""

from .chain import SECOND_ORDER, log_chain
from .stage import Stage, generator_of

__all__ = ["SECOND_ORDER", "Stage", "generator_of", "log_chain"]
