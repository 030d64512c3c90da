"""Finds the value of one setting, such as `privacy.epsilon`, at which a topology's metric meets a target.

The search starts from the scenario's own value and keeps its sign. It steps geometrically until the target is
bracketed, and then closes in by Brent's method, or by bisection for a whole number. It assumes that the metric
is monotonic in the setting, as it is in epsilon, delta and rho.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from dpblocks.base.errors import InputError, PrivacyError, quote
from dpblocks.blocks.parameters.expressions import number
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.overrides import path_of
from dpblocks.graphs.scenario.scenario import Scenario, Study
from dpblocks.theory.tolerances import SAME_VALUE

DIGITS = 6  # of the value that is reported, which is the very one that was designed for
CLOSE_ENOUGH = 1e-5  # of the target: a tenth of the gap to which an optimal D is solved
FIRST_FACTOR, LARGEST_FACTOR = 2.0, 8.0
MOST_STEPS = 30
LEVELLED_OFF = 0.01  # a full step that closes less of the distance than this, and less than the step before


# From a value of the setting, with the scenario and the plan there, to the metric; None where there is none.
Measure: TypeAlias = Callable[[float, Scenario, Plan], float | None]


class Target(NamedTuple):
    """The `value` of the metric to meet, to within the share `closeness`, and the `key` of the setting to vary."""

    value: float
    key: str
    closeness: float = CLOSE_ENOUGH

    @staticmethod
    def of(value: float | None, key: str | None) -> Target | None:
        """From the flags --target and --vary; None without them."""
        if value is None and key is None:
            return None
        if value is None or key is None:
            cure = "For example: --target 1.5 --vary privacy.epsilon"
            raise InputError("--target and --vary go together", cure=cure)
        return Target(value, key)

    def check(self, scenario: Scenario) -> None:
        tree, key = scenario.document.tree, self.key
        if not 0 < self.value < math.inf:
            raise InputError(f"the target must be a number above 0; found {self.value:g}")
        if path_of(key, tree) in [path_of(swept, tree) for swept in scenario.sweep]:
            cure = f"Fix its start with --set {key}=VALUE."
            raise InputError(f"{key} is swept, so it cannot be varied too", cure=cure)

    def unmet(self, reasons: Iterable[tuple[str, str]]) -> InputError:
        """The error where no topology meets it, given the name and the reason of each."""
        lines = dict.fromkeys(f"{name}: {reason}" for name, reason in reasons)
        return InputError(f"the target {self.value:g} is not met", detail="\n".join(lines))


@dataclass(frozen=True)
class Found:
    """The design at the `value` that just meets the target. If there is none, `note` says why.

    `plan` is then None too, unless the metric meets the target at every value that was tried.
    """

    value: float | None
    plan: Plan | None
    note: str = ""


def meet_target(
    study: Study,
    target: float,
    vary: str,
    *,
    topology: str | None = None,
    solver: str = "auto",
    gap: float | None = None,
) -> Found:
    """Find the value of the setting `vary`, such as "privacy.epsilon", at which `predicted` just meets a target.

    `topology` may be left out where there is only one.
    """
    scenario = Scenario.of(study).only(topology) if topology else Scenario.of(study)
    name, *others = scenario.topologies
    if others:
        raise InputError("choose one topology", cure=f"There are: {', '.join(scenario.topologies)}.")
    return search(scenario, name, Target(target, vary), Options(solver=solver, gap=gap))


def search(
    scenario: Scenario, topology: str, target: Target, options: Options, measure: Measure | None = None
) -> Found:
    """The value at which the metric is at most the target, and only just. By default the metric is `predicted`."""
    target.check(scenario)
    key, start = target.key, _present_value(scenario, target.key)
    trials = _Trials(
        scenario,
        topology,
        target,
        options,
        measure or (lambda _value, _point, plan: plan.predicted),
        math.copysign(1, start),
        _is_whole(scenario, key, start),
    )
    size = trials.rounded(abs(start))
    first = trials.design(size)
    if size not in trials.metrics:
        if first.metric is None:
            reason = f"There is no metric, so '{key}' is not searched."
        elif measure:
            reason = f"The runs lose precision, so '{key}' is not searched. Try fewer steps."
        else:
            reason = (
                f"No metric is predicted, so '{key}' is not searched. 'run --target' searches by simulation."
            )
        notes = [note for note in first.notes if note not in first.guarantee.caveats]
        return Found(None, None, " ".join([reason, *notes]))
    if bracket := trials.bracket(size):
        size = trials.boundary(*bracket)
        return Found(trials.value(size), trials.design(size))

    tried, metric = trials.metrics, first.metric
    low, high = sorted(trials.value(size) for size in (min(tried), max(tried)))
    least, most = min(tried.values()), max(tried.values())
    span = f"from {low:g} to {high:g}"
    if math.isclose(least, most, rel_tol=SAME_VALUE):
        note = f"The {metric} is {least:.7g} for every '{key}' that was tried, {span}."
    elif most <= target.value:
        note = f"The {metric} meets the target for every '{key}' that was tried, {span}."
    else:
        note = f"No '{key}' {span} meets the target. The least {metric} found is {least:.7g}."
    return Found(None, first if most <= target.value else None, note)


@dataclass
class _Trials:
    """Designs and their metrics, by the size of the setting. A size that the scenario refuses has no plan."""

    scenario: Scenario
    topology: str
    target: Target
    options: Options
    measure: Measure
    sign: float
    is_whole: bool
    plans: dict[float, Plan | None] = field(default_factory=dict)
    metrics: dict[float, float] = field(default_factory=dict)

    def rounded(self, size: float) -> float:
        return max(round(size), 1) if self.is_whole else float(f"{size:.{DIGITS}g}")

    def value(self, size: float) -> float:
        return int(self.sign * size) if self.is_whole else self.sign * size

    def design(self, size: float) -> Plan:
        if (plan := self.plans.get(size)) is None:
            point = self.scenario.with_settings({self.target.key: self.value(size)})
            plan = self.plans[size] = compile_diagram(
                point.topologies[self.topology], self.options
            ).finished()
            if (metric := self.measure(self.value(size), point, plan)) is not None:
                self.metrics[size] = metric
        return plan

    def excess(self, size: float) -> float | None:
        """By how much the metric is above the target, as a share of it. None where there is no metric."""
        if size not in self.plans:
            self.plans[size] = None
            with suppress(InputError, PrivacyError):
                self.design(size)
        return self.metrics[size] / self.target.value - 1 if size in self.metrics else None

    def bracket(self, start: float) -> tuple[float, float] | None:
        """Two sizes, of which one meets the target and the other does not."""
        return self._walk(start, FIRST_FACTOR) or self._walk(start, 1 / FIRST_FACTOR)

    def _walk(self, size: float, factor: float) -> tuple[float, float] | None:
        """Step in one direction for as long as the metric comes nearer to the target."""
        here, last_gain, is_at_edge = self.excess(size), 0.0, False
        assert here is not None
        for _ in range(MOST_STEPS):
            if (onward := self.rounded(size * factor)) == size:
                return None
            there = self.excess(onward)
            if there is None:  # past the values that are allowed, so creep up to their edge
                factor, is_at_edge = math.sqrt(factor), True
                continue
            if (here <= 0) != (there <= 0):
                return size, onward
            gain = abs(here) - abs(there)
            if gain <= 0 or (gain < last_gain and gain < LEVELLED_OFF * abs(there)):
                return None
            size, here, last_gain = onward, there, gain
            if not (is_at_edge or self.is_whole):
                factor = min(max(factor**2, 1 / LARGEST_FACTOR), LARGEST_FACTOR)
        return None

    def boundary(self, one: float, other: float) -> float:
        """The size in a bracket that meets the target and is nearest to those that do not."""
        from scipy.optimize import brentq

        def excess(size: float) -> float:
            found = self.excess(self.rounded(size))
            return math.inf if found is None else found

        meets, misses = sorted((one, other), key=excess)
        if self.is_whole:
            while abs(meets - misses) > 1:
                middle = (meets + misses) // 2
                meets, misses = (middle, misses) if excess(middle) <= 0 else (meets, middle)
            return meets

        def residual(logarithm: float) -> float:
            found = min(excess(math.exp(logarithm)), 1.0)
            return 0.0 if -self.target.closeness <= found <= 0 else found

        brentq(residual, math.log(meets), math.log(misses), xtol=10.0**-DIGITS, disp=False)
        inside = [size for size in self.plans if min(one, other) <= size <= max(one, other)]
        return min((size for size in inside if excess(size) <= 0), key=lambda size: abs(size - misses))


def _present_value(scenario: Scenario, key: str) -> float:
    """The number that the scenario gives a setting. A search cannot start from 0, or from nothing, so then 1."""
    node: Any = scenario.document.tree
    for step in path_of(key, node):
        node = node[step] if isinstance(step, int) else (node or {}).get(step)
    try:
        return 1.0 if node is None else number(node, scenario.contents.parameters) or 1.0
    except InputError:
        cure = "Write it with a parameter, and vary that."
        raise InputError(f"{quote(key)} is not one number, so it cannot be varied", cure=cure) from None


def _is_whole(scenario: Scenario, key: str, value: float) -> bool:
    """Whether a setting takes whole numbers only, as a count does."""
    for trial in (value + 0.5, value - 0.5) if value.is_integer() else (value,):
        with suppress(InputError, PrivacyError):
            scenario.with_settings({key: trial}).check()
            return False
    return value.is_integer()
