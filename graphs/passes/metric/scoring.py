"""A metric as linear functions of a diagram's outputs: the residual whose mean square it is, and what to plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dpblocks.base.metrics import Metric
from dpblocks.blocks.channels import Channels
from dpblocks.graphs.program.interconnect import Form


@dataclass(frozen=True)
class Rows:
    """Some rows of a linear function of outputs, on folded channels: one form, or one for each step."""

    layout: Channels
    steps: Sequence[Form]


@dataclass(frozen=True)
class Scoring:
    """The metric is the mean square of the `residual`. `traces` has the signals that `metric.traces` names."""

    metric: Metric
    residual: Sequence[Rows]
    traces: Mapping[str, Sequence[Rows]]
