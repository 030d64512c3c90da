"""Whatever a file, an expression or a wire holds, the only errors are our own."""

import copy
import math
import random
from pathlib import Path

import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import dpblocks as dp
from dpblocks.blocks.library import LIBRARY
from dpblocks.blocks.parameters.expressions import number
from dpblocks.graphs.scenario.scenario import Origin
from dpblocks.graphs.scenario.yaml_document import Document, parse
from dpblocks.graphs.topology.chains import parse_chain

from support.cases.small_diagrams import diagram

FORMATS = Path(__file__).parents[2] / "formats"
ODD = [None, True, 0, -1, 0.5, 2, 1e300, 10**30, "", "x", "ones", "optimal", "t", "i", "a -> b", "all", "é\n"]
ODD += [[], {}, [[]], [1, 2], [[1], [2]], [None], ["x"], [{}], {"each": 1}, {"diag": []}, {"per_step": 1}]
ODD += [{"type": name} for name in LIBRARY] + list(LIBRARY) + [{"from": 1, "to": 1e15}, {"per_agent": [1]}]


def mutated(tree, chance):
    """A copy with one value replaced, removed, or given another key."""
    tree = copy.deepcopy(tree)
    spots, pending = [], [tree]
    while pending:
        node = pending.pop()
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            spots.append((node, key))
            pending.append(node[key])
    (node, key), (other, other_key) = chance.choice(spots), chance.choice(spots)
    value = copy.deepcopy(chance.choice([chance.choice(ODD)] * 3 + [other[other_key]]))
    if chance.random() < 0.1:
        del node[key]
    else:
        node[str(other_key) if isinstance(node, dict) and chance.random() < 0.2 else key] = value
    return tree


def outcome(source, seed):
    tree = mutated(dp.load(source).document.tree, random.Random(seed))
    try:
        dp.Scenario(Document(tree), Origin()).check()
    except (dp.InputError, dp.PrivacyError) as error:
        assert str(error)
        return "refused"
    return "accepted"


@pytest.mark.parametrize("source", ["lqg", "starter", FORMATS / "scenario_v1.yaml"], ids=range(3))
def test_a_damaged_scenario_is_accepted_or_refused(source):
    assert {outcome(source, seed) for seed in range(60)} == {"accepted", "refused"}


def texts(sound, *words):
    """Sound texts, half of them with a few words or characters put in somewhere."""
    extra = st.lists(st.sampled_from(words) | st.text(max_size=2), min_size=1, max_size=4).map("".join)
    damaged = st.builds(lambda text, at, more: text[:at] + more + text[at:], sound, st.integers(0, 12), extra)
    return sound | damaged


def accepted(read, *arguments):
    """A refused example does not count, so Hypothesis draws until enough reach the assertion, or fails."""
    try:
        return read(*arguments)
    except dp.InputError:
        reject()


def nested(leaves, *forms):
    def joined(inner):
        return st.builds(str.format, st.sampled_from(forms), inner, inner)

    return st.recursive(st.sampled_from(leaves), joined, max_leaves=6)


DOCUMENTS = nested(["1", "a", '"b"', "~"], "[{}, {}]", "{{a: {}, b: {}}}").map("a: {}\n".format)
EXPRESSIONS = nested(
    ["1", "0", "n", "1e308"], "{} + {}", "({} * {})", "{} / {}", "{} ** {}", "max({}, ln({}))"
)
CHAINS = st.builds(
    lambda first, middle, last: " -> ".join([first, *middle, last]),
    st.sampled_from(["plant.y", "plant.x", "filter.prior", "out"]),
    st.lists(st.sampled_from(["filter", "out"]), max_size=3),
    st.sampled_from(["filter", "filter.u", "plant.u", "out"]),
)


@given(texts(DOCUMENTS, ": ", "\n", "  ", "- ", "&a ", "*a", "<<", *'[]{},?!"\\%|'))
def test_any_text_is_a_document_or_an_error(text):
    assert isinstance(accepted(parse, text, "f"), Document)


@given(texts(EXPRESSIONS, "ln", "max", "if", *"10.en+-*/%(),'[j "))
def test_any_expression_is_finite_or_an_error(text):
    assert math.isfinite(accepted(number, text, {"n": 2.0}))


@given(texts(CHAINS, "plant", "filter", "out", ".y", ".u", ".prior", ".", "->", " -> ", "-", ">"))
def test_any_wire_joins_an_output_to_an_input_or_is_an_error(text):
    blocks = diagram().blocks
    wires = accepted(lambda: list(parse_chain(text, blocks)))
    assert len(wires) == text.count("->") + text.count("\N{RIGHTWARDS ARROW}") > 0
    for source, target in wires:
        assert source.name in blocks[source.block].outputs
        assert target.name in blocks[target.block].inputs
