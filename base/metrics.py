"""The metrics that a diagram can have, with the words that tables and plots use for each."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Metric:
    """A figure of merit: the mean, over steps and runs, of a quadratic loss.

    `name` is its key in logs and JSON, `label` its name in a sentence, and `loss_label` the axis label of its
    value at each step. `traces` gives the name and the axis label of each signal that a plot of it shows. The
    `main_trace` comes first, and "truth" is what that one should equal.
    """

    name: str
    label: str
    loss_label: str
    traces: Mapping[str, str]

    @property
    def main_trace(self) -> str:
        return next(iter(self.traces))


MSE = Metric("mse", "MSE", "mean squared error", {"published": "published estimate", "truth": "true value"})
COST = Metric(
    "cost",
    "LQG cost",
    "mean stage cost",
    {"regulated": r"weighted error $Q^{1/2}e$", "control": "control $u$"},
)
SCORE = Metric("score", "score", "weighted mean square", {"scored": "scored signal", "truth": "target"})
METRICS = {metric.name: metric for metric in (MSE, COST, SCORE)}
