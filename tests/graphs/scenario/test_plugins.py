import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.scenario import plugins as block_types

from support.cases.scenario_files import altered, predicted, refusal, written

PLUGIN = """\
from __future__ import annotations
from pathlib import Path
import numpy as np
from dpblocks import Block, Gain

Path(__file__).with_name("ran").touch()

class Total(Block):
    scale: float = 1

    def width(self, output, site):
        return 1

    def matrices(self, site):
        return [{("out", "in"): np.full((1, site.width()), self.scale)}]
"""
USING = altered(("Aggregator, D: {each: 1}", "Total, scale: n / 2"))


def test_a_plugin_runs_only_when_it_is_asked_for(tmp_path):
    plugin, path = written(tmp_path, PLUGIN, "Total.py"), written(tmp_path, USING)
    assert "--plugin" in str(refusal(path))
    assert "unknown key 'plugins'" in str(refusal(written(tmp_path, USING + "plugins: [Total.py]", "t.yaml")))
    assert not (tmp_path / "ran").exists()
    assert predicted(path, plugins=[plugin]) == pytest.approx(predicted(written(tmp_path, name="flat.yaml")))


def test_a_type_from_an_entry_point(tmp_path, monkeypatch):
    written(tmp_path, PLUGIN, "their_blocks.py")
    (tmp_path / "theirs-1.dist-info").mkdir()
    written(tmp_path / "theirs-1.dist-info", "Name: theirs\nVersion: 1\n", "METADATA")
    points = "[dpblocks.blocks]\nTotal = their_blocks:Total\nGone = no_such_module:Gone\n"
    written(tmp_path / "theirs-1.dist-info", points, "entry_points.txt")
    monkeypatch.syspath_prepend(tmp_path)
    block_types.installed.cache_clear()
    try:
        flat = predicted(written(tmp_path))
        assert not (tmp_path / "ran").exists()
        assert predicted(written(tmp_path, USING)) == pytest.approx(flat)
        assert "does not load" in str(refusal(written(tmp_path, USING.replace("Total", "Gone"))))
    finally:
        block_types.installed.cache_clear()


def test_a_class_stands_for_a_plugin_in_python(tmp_path):
    class Total(dp.Gain):
        K: object = (1, 1)
        scale: float

    assert np.isfinite(predicted(written(tmp_path, USING), plugins=[Total]))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = 1\n1 / 0\n", "p.py:2: the plugin failed: ZeroDivisionError"),
        ("\n\nclass :\n", "p.py:3: the plugin failed: SyntaxError"),
        ("from dpblocks import Gain\n", "defines no block type"),
        ("import dpblocks as dp\nclass Gain(dp.Block): pass\n", "is a type already"),
    ],
)
def test_a_faulty_plugin(tmp_path, source, words):
    assert words in str(refusal(written(tmp_path), plugins=[written(tmp_path, source, "p.py")]))
