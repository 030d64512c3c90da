"""Does some work for each topology at each point of a sweep, so that one point's failure leaves the others standing."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from dpblocks.base.errors import DpblocksError, PrivacyError
from dpblocks.graphs.scenario.scenario import Scenario

Done = TypeVar("Done")


class Case(NamedTuple):
    """One topology at point number `point` of a sweep, which has these settings and this scenario."""

    point: int
    settings: Mapping[str, Any]
    scenario: Scenario
    name: str


def attempted(
    scenario: Scenario, work: Callable[[Case], Done]
) -> Iterator[tuple[Case, Done | DpblocksError]]:
    """Each case, with its result or its error. It is raised if there is only one point, or if every case fails."""
    points, errors, stands = scenario.points(), [], False
    for index, (settings, point) in enumerate(points):
        for name in point.topologies:
            case = Case(index, settings, point, name)
            try:
                done = work(case)
            except DpblocksError as error:
                if len(points) == 1:
                    raise
                errors.append(error)
                yield case, error
            else:
                stands = True
                yield case, done
    if not stands:
        raise max(errors, key=lambda error: isinstance(error, PrivacyError))
