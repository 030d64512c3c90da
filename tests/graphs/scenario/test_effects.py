"""A setting or a sweep that has no effect is refused, and a leak is reported before any lesser mistake."""

import pytest

import dpblocks as dp

from support.cases.scenario_files import altered, written
from support.harness.cli import dpblocks

TEXT = """
privacy: {epsilon: eps, delta: 1e-5}
parameters: {eps: 1, k: 2 * j, j: 1, spare: 3, r: 1}
subsystems:
  Scale: {parameters: {by: 1}, blocks: {g: {type: Gain, K: by}}, wires: [in -> g -> out]}
blocks:
  homes: {type: Agent, A: 0.5, C: 1, W: 1, V: 1, rho: r, agents: [{rho: 1}, {rho: 2, W: 2}]}
  gain:  {type: Scale, by: k}
  noise: {type: GaussianMechanism}
  out:   {type: Publish}
topologies:
  public: [homes.y -> noise -> gain -> out]
  internal:
    wires: [homes.y -> noise -> out]
    privacy: {epsilon: 8}
    blocks: {noise: {type: GaussianMechanism, share: 0.5}}
"""


@pytest.mark.parametrize(
    ("topology", "key", "words"),
    [
        ("internal", "privacy.epsilon", "Set 'topologies.internal.privacy.epsilon'"),
        ("internal", "eps", "nothing in 'internal' uses"),
        ("internal", "j", "nothing in 'internal' uses"),
        ("internal", "noise.share", "Set 'topologies.internal.blocks.noise.share'"),
        ("internal", "gain.by", "is not wired"),
        ("internal", "subsystems.Scale.blocks.g.K", "no block in 'internal' is a 'Scale'"),
        ("public", "topologies.internal.privacy.epsilon", "not in use"),
        ("public", "subsystems.Scale.parameters.by", "each 'Scale' has its own"),
        ("public", "homes.rho", "Set 'homes.agents.1.rho'"),
        ("public", "r", "nothing in"),
        ("public", "spare", "nothing in"),
    ],
)
def test_a_setting_or_a_sweep_with_no_effect_is_refused(tmp_path, topology, key, words):
    path = written(tmp_path, TEXT)
    for flag in (("--set", f"{key}=0.1"), ("--sweep", f"{key}=0.1,0.2")):
        outcome = dpblocks("design", path, "--topology", topology, *flag)
        assert (outcome.status, "has no effect" in outcome.err) == (2, True), outcome.err
    with pytest.raises(dp.InputError, match=words):
        dp.load(path, {key: 0.1}).only(topology)


@pytest.mark.parametrize(
    "key", ["privacy.epsilon", "eps", "j", "noise.share", "gain.by", "homes.W", "homes.agents.1.rho"]
)
def test_a_setting_that_some_topology_feels_is_kept(tmp_path, key):
    assert dp.load(written(tmp_path, TEXT), {key: 0.1}).only("public").settings == {key: 0.1}


def test_a_sweep_in_the_file_needs_an_effect_and_a_swept_key_cannot_be_set(tmp_path):
    with pytest.raises(dp.InputError, match="sweep of 'spare' has no effect"):
        dp.load(written(tmp_path, TEXT + "sweep: {spare: [1, 2]}"))
    with pytest.raises(dp.InputError, match="swept too"):
        dp.load(written(tmp_path, TEXT), {"j": 2}).with_sweep({"parameters.j": [1, 2]})


@pytest.mark.parametrize(
    "mistakes",
    [
        [],  # the noise is then used by no topology
        [("W: 0.1", "W: -1")],
        [("epsilon: 1", "epsilon: 0"), ("runs: 4", "rnus: 4")],
        [("run:", "  - noise -> nowhere\nrun:")],
        [("run:", "  - noise -> spare\nrun:"), ("wires:", "  spare: {type: Gian}\nwires:")],
    ],
)
def test_a_leak_is_reported_before_any_lesser_mistake(tmp_path, mistakes):
    path = written(tmp_path, altered(("mix -> noise\n  - noise ->", "mix ->"), *mistakes))
    outcome = dpblocks("check", path)
    assert outcome.status == 3
    assert "plant.y -> mix -> filter -> total -> out" in outcome.err


def test_a_layout_changes_nothing(tmp_path):
    plain, placed = (
        dp.load(written(tmp_path, TEXT + more)) for more in ("", "layout: {out: [3, -4.5], gone: [0, 0]}")
    )
    assert (
        dp.plan(plain.topologies["public"]).guarantee.mu == dp.plan(placed.topologies["public"]).guarantee.mu
    )
    with pytest.raises(dp.InputError, match=r"expected a position \[x, y\]"):
        dp.load(written(tmp_path, TEXT + "layout: {out: left}"))


@pytest.mark.parametrize("flag", [("--set", "data.gaps=missing"), ("--sweep", "data.gaps=missing,close")])
def test_a_setting_for_a_table_is_refused_where_no_table_is_read(tmp_path, flag):
    path = written(tmp_path, TEXT + "data: {time: t, columns: [a, b]}")
    outcome = dpblocks("run", path, "--out", tmp_path / "log.h5", *flag)
    assert (outcome.status, "has no effect: there is no --data" in outcome.err) == (2, True)
