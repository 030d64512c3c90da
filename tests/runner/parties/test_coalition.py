"""What the publisher, all the servers but one and some agents can work out together, from real messages and keys."""

import numpy as np
import pytest
from scipy import stats

import dpblocks as dp
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.noise_parts import NoiseParts

from support.cases.parties import CLINICS, UNTRUSTED, Consortium, modelled

CHANNELS = 1200  # each has noise of its own, so one step gives that many samples
SPREAD = 5 * np.sqrt(
    2 / CHANNELS
)  # of a sample variance, relative; OpenDP takes no seed, so five standard errors
TRUSTED = CHANNELS * dp.Privacy(1, 1e-6).multiplier ** 2  # the variance that a trusted aggregator would add
Y = np.array([40.0, 7, 300, 12, 0, 95])


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    text = UNTRUSTED.replace("colluding: 1", "colluding: 2")
    return Consortium(
        tmp_path_factory.mktemp("job"), text, ("a", "b", "c"), {"sum.D": np.ones((CHANNELS, 6))}
    )


def run(group, step, absent):
    group.report([[np.nan if name in absent else y for name, y in zip(CLINICS, Y, strict=True)]], step)
    group.sum(group.job.time(step))


def noise_left(group, step, honest_server, colluders):
    """In a trusted aggregator's variance, on the honest agents' sum, once the coalition has taken off all it knows."""
    shares = {name: group.shares(report) for name, report in group.received("report", step).items()}
    view = messages.words(group.received("answer", step)[honest_server].body)[6:].copy()
    for name, own in shares.items():
        if name in colluders:
            view -= own[honest_server]
        else:
            view += sum(share for server, share in own.items() if server != honest_server)
    truth = sum(y for name, y in zip(CLINICS, Y, strict=True) if name in shares and name not in colluders)
    return np.mean((group.real(view) - truth) ** 2) / TRUSTED


def test_the_noise_that_is_left_is_never_under_a_trusted_aggregators(group, monkeypatch):
    colluders, three = CLINICS[:2], CLINICS[2:5]
    run(group, 0, ()), run(group, 1, three), run(group, 2, CLINICS[:5])
    for server in "abc":
        assert noise_left(group, 0, server, colluders) == pytest.approx(1, rel=SPREAD)
        assert noise_left(group, 1, server, colluders) == pytest.approx(1, rel=SPREAD)
        assert noise_left(group, 2, server, colluders) == pytest.approx(6 / 4, rel=SPREAD)

    published = group.published().signals["total"]
    for step, truth, m in ((0, Y.sum(), 0), (1, Y[[0, 1, 5]].sum(), 3), (2, Y[5], 5)):
        variance = TRUSTED / 4 * (6 - m + 3 * m)
        assert stats.kstest((published[step] - truth) / variance**0.5, "norm").pvalue > 1e-6
        assert np.var(published[step]) == pytest.approx(variance, rel=SPREAD)

    # The controls: more colluders than the job allows for, and servers that do not stand in for the absent.
    assert noise_left(group, 0, "a", CLINICS[:4]) < 1 - SPREAD
    monkeypatch.setattr(NoiseParts, "in_place_of", lambda self, absent: np.zeros(CHANNELS, np.uint64))
    run(group, 3, three)
    assert noise_left(group, 3, "a", colluders) < 1 - SPREAD


def test_any_shares_but_one_are_uniform(group):
    group.agent("hill").step(300, group.job.time(9))
    shares = group.shares(group.received("report", 9)["hill"])

    def is_uniform(words):
        return all(
            stats.chisquare(np.bincount(byte, minlength=256)).pvalue > 1e-7
            for byte in words.view(np.uint8).reshape(-1, 8).T
        )

    total = sum(shares.values())
    assert all(is_uniform(share.copy()) and is_uniform(total - share) for share in shares.values())
    assert not is_uniform(total)


def test_under_input_perturbation_an_agent_sends_its_own_channels_with_all_their_noise(tmp_path):
    blocks = ["copies: {type: Gain, K: 1}", "noise: {type: GaussianMechanism}"]
    copies = {"copies.K": np.repeat(np.eye(3), [1, CHANNELS, 1], axis=0)}
    group = Consortium(tmp_path, modelled(blocks, "plant.y -> copies -> noise -> out"), (), copies)
    group.report([[1, 50, 2]])
    sent = {name: messages.words(one.body) for name, one in group.received("report", 0).items()}
    assert [len(sent[name]) for name in group.names] == [1, CHANNELS, 1]
    noise = sent["harbor"].view(np.int64) * group.job.noise.spacing[1:-1] - 50
    assert np.mean(noise**2) == pytest.approx(TRUSTED, rel=SPREAD)
