"""The error variance of each published value, from which its interval follows.

It is known where static gains alone lead to a Publish block from independent sources of error:

    published = L estimate + M noise + (what the table itself gives),   variance = diag(L P L' + M M').

P is the error covariance of a filter, and the noise is that of the mechanisms on the way. The way may also lead
through a MovingSum (see `sum_errors`) and then through a Ratio (see `ratios`). Any other block on the way,
or two sources that may be correlated, leaves the variance unknown, with a reason that names the block.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise, permutations
from typing import TypeVar

import numpy as np
from scipy import sparse

from dpblocks.blocks.block import NOISE, Block
from dpblocks.blocks.estimator import Estimator, FilterBlock, is_estimate
from dpblocks.blocks.library.adaptive import AdaptiveFilter
from dpblocks.blocks.library.dynamics import MovingSum
from dpblocks.blocks.library.nonlinear import Ratio
from dpblocks.blocks.library.publish import Publish
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import Form, at_step, combine
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind, static_forms
from dpblocks.runner.records.ratios import Quotients
from dpblocks.runner.records.reports import Reach
from dpblocks.runner.records.schedule import Schedule
from dpblocks.runner.records.sum_errors import SumErrors
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

Kind = TypeVar("Kind", bound=Block)

MOST_STATED = 32  # channels of a block with no interval, up to which the statement gives a filter's accuracy


def input_filters(plan: Plan) -> list[str]:
    """The filters that estimate their own input as it was before the noise."""
    return [name for name, block in plan.wiring.of_type(FilterBlock).items() if block.estimates_input]


def has_derived(plan: Plan) -> bool:
    """Whether a diagram's columns need a whole `Spread`, and not only a variance."""
    return any(one.behaves_as(MovingSum) or one.behaves_as(Ratio) for one in plan.wiring.blocks.values())


class _Unknown(Exception):
    """Why a block's error variance is not known."""


class ErrorModel:
    """For the Publish blocks whose variance is known and wanted: `readouts` has each filter's L, on all the columns.

    `filters` names those behind each such block. `reasons` says why any other block's variance is unknown.
    `windows` has the steps of each MovingSum after the noise. The blocks that read one are in `sums`, and those that
    read a Ratio in `ratios`. One that reads a Ratio and no sum has its `ratio_rows` after the columns.
    Making the model asks the schedule to follow the error variances of the Kalman filters among the readouts.
    """

    def __init__(self, schedule: Schedule) -> None:
        plan, adapted = schedule.split.plan, schedule.gains.filters
        self._plan, self._adapted, self.ports = plan, adapted, schedule.split.published
        self.reach = Reach(schedule.split)
        self._after_noise = set(schedule.split.post.program.parts)
        self._mechanisms = plan.privacy_flow.mechanisms
        self.reasons: dict[str, str] = {}
        self.filters: dict[str, list[str]] = {}
        self.windows = {name: block.steps for name, block in self._stepped_alone(MovingSum).items()}
        self.sums: dict[str, SumErrors] = {}
        self.ratios: dict[str, Quotients] = {}
        known: dict[str, list[Form]] = {}
        for port in self.ports:
            try:
                forms = self._forms(port)
            except _Unknown as reason:
                self.reasons[port.block] = str(reason)
                continue
            filters = [one.block for one in _variables(forms) if self._is_estimate(one)]
            is_cheap = not filters or (
                set(filters) <= set(adapted) and plan.program.width(port) <= MOST_STATED
            )
            if (
                port.block in self.sums
            ):  # their errors are always followed, since an interval may be added later
                self.filters[port.block] = filters
            elif is_cheap or plan.wiring.of_type(Publish)[port.block].interval is not None:
                self.filters[port.block], known[port.block] = filters, forms
        widths = {port.block: plan.program.width(port) for port in self.ports}
        plain = {name: width for name, width in widths.items() if name in known and name not in self.ratios}
        extra = {name: 3 * width for name, width in widths.items() if name in known and name in self.ratios}
        ends = accumulate(extra.values(), initial=sum(widths.values()))
        self.ratio_rows = {name: slice(*span) for name, span in zip(extra, pairwise(ends), strict=True)}
        self._is_known = np.repeat([name in plain for name in widths], list(widths.values()))
        self._is_known = np.r_[self._is_known, np.ones(sum(extra.values()), dtype=bool)]
        forms = self._stacked([(known[name], rows) for name, rows in (plain | extra).items()])
        rows = int(self._is_known.sum())
        matrices = {
            port: [form.get(port) or Operator.zeros(rows, plan.program.width(port)) for form in forms]
            for port in _variables(forms)
        }
        self.readouts = {port: steps for port, steps in matrices.items() if self._is_estimate(port)}
        self._noises = {
            port.block: np.array([_squared_row_norms(one) for one in steps])
            for port, steps in matrices.items()
            if port.name == NOISE
        }
        schedule.gains.track(self.readouts)
        for one in self.sums.values():
            for port, L in one.inner.items():
                if port.block in adapted and self._is_estimate(port):
                    schedule.gains.filters[port.block].cross(one.crossed(port), port.name, L)

    @property
    def notes(self) -> list[str]:
        """A note on each block that asks for an interval and cannot have one."""
        blocks = self._plan.wiring.of_type(Publish)
        return [
            f"'{name}' has no interval, because {reason}."
            for name, reason in self.reasons.items()
            if blocks[name].interval is not None
        ]

    def variances(self, block: TimeBlock, filtered: Mapping[Port, Array]) -> Array:
        """The error variances with axes (step, run, column), given those of the readouts. NaN where unknown."""
        total = np.zeros((len(block.steps), 1, int(self._is_known.sum())))
        for port in self.readouts:
            total = total + filtered.get(port, np.nan)
        for name, squares in self._noises.items():
            inflation = block.inflation[name][:, None]
            total = total + (inflation**2 * squares[np.asarray(block.steps) % len(squares)])[:, None]
        found = np.full((*total.shape[:2], len(self._is_known)), np.nan)
        found[..., self._is_known] = total
        return found

    def noise_alone(self, name: str) -> Array | None:
        """The standard error that a block's channels would have without the filters that need no model."""
        port = Port(name, "out")
        forms = static_forms(self._plan.program, [port], [*self._mechanisms, *input_filters(self._plan)])
        if len(forms) != 1 or not all(one.name == NOISE or self._is_noiseless(one) for one in forms[0]):
            return None
        squares = (_squared_row_norms(matrix) for one, matrix in forms[0].items() if one.name == NOISE)
        return np.sqrt(sum(squares, np.zeros(self._plan.program.width(port))))

    def _forms(self, port: Port) -> list[Form]:
        """The rows whose variances a Publish block needs, in the sources of error. It enters its sums and ratios."""
        program, name, sums, ratios = self._plan.program, port.block, None, None
        forms = static_forms(program, [port], self._mechanisms)
        if any(program.block(one.block).behaves_as(Ratio) for one in _variables(forms)):
            ratios = Quotients(program, self._constant(static_forms(program, [port], ())), self._is_noiseless)
            if ratios.is_mixed:
                raise _Unknown("it adds a Ratio to another signal that has an error")
            forms = [self._resolved(ratios.rows)]
        if summed := [one for one in _variables(forms) if one.block in self.windows]:
            sums = SumErrors(name, program, self._constant(forms), summed, self._resolved)
            if sums.is_too_large:
                raise _Unknown(f"the error of '{summed[0].block}' would take too much memory to follow")
            forms = sums.forms
        if reason := self._obstacle(forms):
            raise _Unknown(reason)
        for one in _variables(forms) if sums else ():
            if self._is_estimate(one) and not self._is_summable(one.block):
                raise _Unknown(f"it is not known how the errors of '{one.block}' are correlated in time")
        self.sums |= {name: sums} if sums else {}
        self.ratios |= {name: ratios} if ratios else {}
        return forms

    def _resolved(self, form: Form) -> Form:
        """A form in signals, as one in the sources of error. A NOISE is one already."""
        program = self._plan.program
        return combine(
            (M, {port: Operator.identity(M.shape[1])})
            if port.name == NOISE
            else (M, self._constant(static_forms(program, [port], self._mechanisms)))
            for port, M in form.items()
        )

    @staticmethod
    def _constant(forms: Sequence[Form]) -> Form:
        if len(forms) != 1:
            raise _Unknown(
                "a matrix that varies with the step leads to it" if forms else "a loop leads to it"
            )
        return forms[0]

    def _stacked(self, parts: Sequence[tuple[Sequence[Form], int]]) -> list[Form]:
        """Some forms one above the other, at each step that differs. Each comes with its number of rows."""
        program, period = self._plan.program, math.lcm(*(len(forms) for forms, _ in parts))
        return [
            {
                port: Operator.vstack(
                    [
                        at_step(forms, t).get(port) or Operator.zeros(n, program.width(port))
                        for forms, n in parts
                    ]
                )
                for port in _variables([at_step(forms, t) for forms, _ in parts])
            }
            for t in range(period if program.horizon is None else min(period, program.horizon + 1))
        ]

    def _stepped_alone(self, block_type: type[Kind]) -> dict[str, Kind]:
        """The blocks of a library type that stand after the noise and in no loop, in the order of stepping."""
        blocks, groups = self._plan.wiring.of_type(block_type), self.reach.split.post.groups
        names = (name for group in groups if not group.is_loop for name in group.blocks if name in blocks)
        return {name: blocks[name] for name in names if blocks[name].behaves_as(block_type)}

    def _is_summable(self, name: str) -> bool:
        if name in self._adapted:
            return self._adapted[name].is_optimal
        forms = static_forms(self._plan.program, self.ports, self._mechanisms)
        return name in self._stepped_alone(AdaptiveFilter) and len(forms) == 1

    def _is_estimate(self, port: Port) -> bool:
        block = self._plan.wiring.blocks[port.block]
        is_input = (
            isinstance(block, FilterBlock) and block.estimates_input and port.name == block.default_output
        )
        return is_input or is_estimate(block, port.name)

    def _is_noiseless(self, port: Port) -> bool:
        """Whether an output is a fixed function of the table, with no filter and nothing random behind it."""
        parts = behind(self._plan.program, [port]).parts.values()
        return not any(
            part.widths[NOISE] or part.initial_draws or isinstance(part.block, FilterBlock) for part in parts
        )

    def _obstacle(self, forms: Sequence[Form]) -> str | None:
        if not forms:
            return "a loop leads to it"
        variables = _variables(forms)
        for port in variables:
            if self._is_estimate(port):
                if reason := self._doubt(port.block):
                    return reason
            elif port.name != NOISE and not self._is_noiseless(port):
                return f"what '{self._plan.wiring.label(port)}' does to the error is not known"
        random = {
            port: {port.block} if port.name == NOISE else set(behind(self._plan.program, [port]).parts)
            for port in variables
            if port.name == NOISE or self._is_estimate(port)
        }
        for (one, ours), (other, theirs) in permutations(random.items(), 2):
            share_a_row = any(
                (form[one].T.used_columns() & form[other].T.used_columns()).any()
                for form in forms
                if one in form and other in form
            )
            if share_a_row and ours & theirs:
                return f"it mixes '{one.block}' and '{other.block}', whose errors may be correlated"
        return None

    def _doubt(self, name: str) -> str | None:
        """Why a filter's own account of its error cannot be used."""
        block = self._plan.wiring.blocks[name]
        if isinstance(block, Estimator) and block.assume is not None:
            return f"'{name}' assumes another model than that of the agents"
        if name in self._adapted:
            is_sound = isinstance(block, Estimator) and (block.own_model or self._plan.filter(name).is_exact)
            return None if is_sound else f"the model of '{name}' only approximates the blocks before it"
        if name not in self._after_noise:
            return f"'{name}' stands before the noise, where its own account of its error may be private"
        if getattr(type(block), "error_variances", None) is FilterBlock.error_variances:
            return f"'{name}' does not give its error variance"
        return None


def _variables(forms: Sequence[Form]) -> list[Port]:
    return list(dict.fromkeys(port for form in forms for port in form))


def _squared_row_norms(matrix: Operator) -> Array:
    entries = sparse.csr_array(matrix.dense() if matrix.rank else matrix.base)
    return np.asarray(entries.power(2).sum(axis=1), dtype=np.float64)
