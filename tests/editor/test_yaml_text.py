"""Splices against the same changes made to the tree."""

import copy
import json
import random
import re

import pytest

import dpblocks as dp
from dpblocks.editor import yaml_text
from dpblocks.graphs.scenario.includes import bundled

ODD = """\
# A title
privacy:   # the budget
  epsilon: ln(3)   # an expression
  delta: 1e-5
empty:
wires:
- a -> b
-   b -> c  # last
flow: [
  1,  # one
  2,
]
blocks:
  a:
    agents:
      - A: 1
        C: [[1, 0],
            [0, 1]]
      - {A: 2}
  b: {type: Gain, K: }
note: |
  two
  lines
last: 'no line feed'"""
TEXTS = {name: bundled()[name].read_text(encoding="utf-8") for name in ("lqg", "starter", "traffic")}
TEXTS |= {"odd": ODD, "json": json.dumps(yaml_text.tree(TEXTS["starter"]), indent="\t")}
VALUES = [
    1,
    -2.5e-7,
    "min(1, 2)",
    "a: b # c",
    "null",
    "007",
    "東京 -> x",
    [],
    [1, [2]],
    {"each": [1, 0]},
    True,
]


def paths(node, path=()):
    entries = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, entry in entries:
        yield (*path, key)
        yield from paths(entry, (*path, key))


def holder(tree, path):
    return holder(tree[path[0]], path[1:]) if path[1:] else tree


def sections(tree):
    """A section that is empty means the same as one that is null."""
    return {key: None if value in ([], {}) else value for key, value in tree.items()}


@pytest.mark.parametrize("name", TEXTS)
def test_a_splice_changes_its_value_and_nothing_else(name):
    draw, text = random.Random(name), TEXTS[name]
    every = list(paths(yaml_text.tree(text)))
    for path in every if name == "odd" else draw.sample(every, 8):
        for action in ("put", "add", "remove"):
            tree, value = copy.deepcopy(yaml_text.tree(text)), draw.choice(VALUES)
            owner = holder(tree, path)
            if action == "remove":
                del owner[path[-1]]
                changed = yaml_text.remove(text, path)
            elif action == "put":
                owner[path[-1]] = value
                changed = yaml_text.put(text, path, value)
            else:
                changed = yaml_text.put(
                    text, (*path[:-1], "new" if isinstance(owner, dict) else len(owner)), value
                )
                owner.update(new=value) if isinstance(owner, dict) else owner.append(value)
                assert set(re.findall("#.*", text)) <= set(re.findall("#.*", changed))
            assert sections(yaml_text.tree(changed)) == sections(tree), (action, path)
            if name == "json":
                assert json.loads(changed) == tree


@pytest.mark.parametrize(
    "path, typed, old, new",
    [
        (("privacy", "epsilon"), "ln(2)", "ln(3)   #", "ln(2)   #"),
        (("privacy", "delta"), "1.0e-6", "1e-5", "1.0e-6"),
        (("blocks", "b", "K"), "min(1, 2)", "K: }", 'K: "min(1, 2)" }'),
        (("blocks", "a", "rho"), "sqrt(3)", "{A: 2}\n", "{A: 2}\n    rho: sqrt(3)\n"),
        (("empty",), "- 1  # first\n- 2", "empty:\n", "empty:\n  - 1  # first\n  - 2\n"),
    ],
)
def test_what_was_typed_is_written_as_it_was_typed(path, typed, old, new):
    own = yaml_text.tree(f"key:\n  {typed.replace(chr(10), chr(10) + '  ')}")["key"]
    assert yaml_text.put(ODD, path, own, typed) == ODD.replace(old, new)


def test_a_value_that_is_put_back_as_it_is_shown_changes_no_byte():
    for path in paths(yaml_text.tree(ODD)):
        assert (
            yaml_text.put(ODD, path, yaml_text.value(ODD, path), yaml_text.source(ODD, path) or None) == ODD
        )


@pytest.mark.parametrize("name", TEXTS)
def test_several_entries_are_removed_at_once(name):
    draw, text = random.Random(name), TEXTS[name]
    for path in draw.sample(list(paths(yaml_text.tree(text))), 10):
        tree = copy.deepcopy(yaml_text.tree(text))
        owner = holder(tree, path)
        keys = [
            key for key in (owner if isinstance(owner, dict) else range(len(owner))) if draw.random() < 0.6
        ]
        for key in reversed(keys):
            del owner[key]
        assert (yaml_text.tree(yaml_text.remove(text, *((*path[:-1], key) for key in keys))) or {}) == tree


def test_an_alias_is_written_out_and_an_anchor_in_use_is_not_lost():
    text = "blocks:\n  a: &gain {type: Gain, K: 2}\n  b: *gain\n"
    assert yaml_text.put(text, ("blocks", "b", "K"), 3) == text.replace("*gain", "{type: Gain, K: 3}")
    with pytest.raises(dp.InputError, match="anchors"):
        yaml_text.remove(text, ("blocks", "a"))
