"""A job with all its parties in one process and one folder, and the means to look inside its messages."""

import copy
import shutil
from functools import partial

import numpy as np

import dpblocks as dp
from dpblocks import parties
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.keys import read_secret
from dpblocks.runner.parties.party import Channel

CLINICS = ("east", "harbor", "hill", "north", "south", "west")
UNTRUSTED = f"""
privacy: {{epsilon: 1, delta: 1e-6}}
blocks:
  clinics: {{type: Agent, rho: 1, agents: [{{count: 6, name: [{", ".join(CLINICS)}]}}]}}
  sum:     {{type: Aggregator, D: ones}}
  noise:   {{type: GaussianMechanism, colluding: 1}}
  total:   {{type: Publish, interval: 0.95}}
wires: [clinics.y -> sum -> noise -> total]
data: {{time: day, agent: clinic, measurements: [visits], step: 1 day, from: 2025-01-01}}
"""
# Three agents with a model, whose wires each test gives.
MODELLED = """
privacy: {epsilon: 1, delta: 1e-6}
blocks:
  plant: {type: Agent, C: 1, W: 0.5, V: 0.2, rho: 1, x0: 3,
          agents: [{name: east, A: 0.9%s}, {name: harbor, A: 1%s}, {name: hill, A: 0.7%s}]}
  out: {type: Publish}
"""
NUMBERED = "data: {time: day, agent: clinic, measurements: [visits], step: 1, from: 0}\n"


def modelled(blocks, wires, B=""):
    return MODELLED % (B, B, B) + "".join(f"  {line}\n" for line in blocks) + f"wires: [{wires}]\n" + NUMBERED


def no_noise(monkeypatch):
    target = "dpblocks.runner.parties.noise_parts.discrete_gaussian"
    monkeypatch.setattr(target, lambda scales: np.zeros(scales.shape, np.uint64))


class Consortium:
    """`notes` gathers what the parties tell their owners."""

    def __init__(self, folder, text=UNTRUSTED, servers=("a", "b"), settings=None, agents=None, **setup):
        folder.mkdir(exist_ok=True)
        self.folder, self.keys, self.box, self.notes = folder, folder / "keys", folder / "box", []
        (folder / "scenario.yaml").write_text(text)
        self.scenario = dp.load(folder / "scenario.yaml", settings)
        for name in (*(agents or [name for name in CLINICS if name in text]), *servers, "publisher"):
            parties.keygen(name, self.keys)
        self.job = parties.setup(self.scenario, keys=self.keys, servers=servers, out=folder / "job", **setup)
        self.names = [key.name for key in self.job.agents]

    def copy(self, folder):
        """With its own records and messages, and the same checked job."""
        shutil.copytree(self.folder, folder)
        twin = copy.copy(self)
        twin.folder, twin.keys, twin.box, twin.notes = folder, folder / "keys", folder / "box", []
        return twin

    def key(self, name):
        return self.keys / f"{name}.key"

    def secret(self, name):
        return read_secret(self.key(name))

    def agent(self, name, **options):
        return parties.AgentParty(self.job, self.key(name), self.box, tell=self.notes.append, **options)

    def server(self, name, **options):
        return parties.ServerParty(self.job, self.key(name), self.box, tell=self.notes.append, **options)

    def publisher(self, **options):
        key = self.key("publisher") if self.job.publisher else None
        return parties.PublisherParty(self.job, self.box, key=key, tell=self.notes.append, **options)

    def table(self, y, first=0, name="table.csv"):
        """A long table of y, which has axes (step, agent), with no row for a NaN."""
        rows = (
            f"{self.job.time(first + step)},{self.names[agent]},{float(value)!r}\n"
            for (step, agent), value in np.ndenumerate(y)
            if value == value
        )
        (self.folder / name).write_text("day,clinic,visits\n" + "".join(rows))
        return self.folder / name

    def report(self, y, first=0):
        for name, column in zip(self.names, np.transpose(y), strict=True):
            agent = self.agent(name)
            for step, value in enumerate(column, first):
                agent.step(value, self.job.time(step))

    def sum(self, to=None):
        return [self.server(key.name).sum(to) for key in self.job.servers]

    def published(self, to=None):
        self.sum(to)
        (publisher := self.publisher()).publish(to)
        return publisher.table()

    def files(self, kind, step="*", sender="*"):
        return sorted(self.box.rglob(f"{kind}-{step}-{sender}-*.dpb"))

    def received(self, kind, step):
        """The valid messages of a step, by their sender's name."""
        found = Channel(self.job, self.box, self.notes.append).received(kind, step)
        return {self.job.senders[kind][one.header.sender].name: one for _, one in found}

    def shares(self, report):
        """What all the servers together could read, and what its agent knows."""
        opened = partial(messages.unsealed, report, channels=self.job.noise.width)
        return {key.name: opened(at, key=self.secret(key.name)) for at, key in enumerate(self.job.servers)}

    def real(self, words):
        return words.view(np.int64) * self.job.noise.spacing

    def post(self, kind, step, content, name="posted"):
        parties.connect(self.box).send(kind, step, name, content)

    def forge(self, kind, step, name, body, signer=None, **header):
        """Post a message in a party's name, as it or another might write one by hand."""
        index = [key.name for key in self.job.senders[kind]].index(name)
        header = messages.Header(kind, self.job.digest, step, index)._replace(**header)
        self.post(kind, step, messages.signed(header, body, self.secret(signer or name)), f"{index}-forged")

    def was_told(self, text):
        return any(text in note for note in self.notes)
