"""Judge a fit: residuals, goodness-of-fit statistics and bootstrap intervals."""

from ._bootstrap import Bootstrap, bootstrap
from ._residuals import quantile_residuals
from ._statistics import GoodnessOfFit, goodness_of_fit

__all__ = ["Bootstrap", "GoodnessOfFit", "bootstrap", "goodness_of_fit", "quantile_residuals"]
