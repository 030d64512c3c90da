"""The section `uncertain`: how parameters of the true agents may differ from the values that the design uses."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.blocks.parameters.expressions import number
from dpblocks.graphs.scenario.validation import Sections
from dpblocks.theory.arrays import Array

_FORMS = {"uniform": "[low, high]", "normal": "[mean, sd]"}


class Distribution(NamedTuple):
    """A "uniform" or a "normal" distribution, with its location and scale as SciPy defines them."""

    kind: str
    location: float
    scale: float

    def quantiles(self, shares: Array) -> Array:
        return self.location + self.scale * (shares if self.kind == "uniform" else ndtri(shares))


def read_uncertain(
    sections: Sections, value: Any, parameters: Mapping[str, float]
) -> dict[str, Distribution]:
    found = {}
    for name, written in sections.mapping(value, ("uncertain",)).items():
        with sections.at("uncertain", name):
            if name not in parameters:
                raise InputError("is not under 'parameters'", cure=suggest(name, parameters))
            if written is not None:
                found[name] = _distribution(written, parameters)
    return found


def _distribution(written: Any, parameters: Mapping[str, float]) -> Distribution:
    if not (isinstance(written, Mapping) and len(written) == 1 and written.keys() <= _FORMS.keys()):
        raise InputError(f"expected {' or '.join(f'{{{kind}: {form}}}' for kind, form in _FORMS.items())}")
    ((kind, pair),) = written.items()
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        raise InputError(f"expected {_FORMS[kind]}, found {quote(pair)}", at=(kind,))
    first, second = (number(entry, parameters) for entry in pair)
    scale = second - first if kind == "uniform" else second
    if not 0 <= scale < np.inf:
        raise InputError("high is below low" if kind == "uniform" else "sd is negative", at=(kind,))
    return Distribution(kind, first, scale)


def sampled(uncertain: Mapping[str, Distribution], count: int, seed: int) -> dict[str, Array]:
    """A Latin hypercube: each parameter falls once in each of `count` equally likely ranges, in its own order."""
    rng = np.random.default_rng(seed)
    return {
        name: uncertain[name].quantiles((rng.permutation(count) + rng.random(count)) / count)
        for name in sorted(uncertain)
    }
