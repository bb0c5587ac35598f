"""What a fit returns."""

from dataclasses import dataclass
from typing import Any

from mmfilter.config.estimator_config import EstimatorConfig


@dataclass(frozen=True)
class Fit:
    """What `fit` found."""

    config: EstimatorConfig
    """Ready for `Estimator.from_config`; `config.to_mapping()` is the contents of its file."""
    parameters: dict[str, Any]
    """The fitted values, by key."""
    before: float
    after: float
    """The cost before and after: the RMSE on the whole log, or without a truth minus the log-likelihood per value."""
    held_out_before: float | None
    held_out_after: float | None
    """With a truth: the RMSE on a quarter of the log, with the given settings and with those fitted to the rest.

    The second is what to expect on a new log. `config` is that fit, refined on the whole log.
    """
    warnings: tuple[str, ...]
    coverage_before: float | None = None
    coverage_after: float | None = None
    held_out_coverage_before: float | None = None
    held_out_coverage_after: float | None = None
    """With a truth: the share of rows whose truth is inside the 95% ellipse, to go with each of the four RMSEs."""
