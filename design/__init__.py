"""The optimal aggregator on plain arrays. The names in `__all__` are public."""

from dpblocks.design.problem.evaluate import evaluate
from dpblocks.design.problem.from_arrays import control_problem, filtering_problem
from dpblocks.design.solve import Design, optimal_aggregator

__all__ = ["Design", "control_problem", "evaluate", "filtering_problem", "optimal_aggregator"]
