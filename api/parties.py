"""A release with no trusted aggregator: a job, and its parties, each of which can be stepped."""

from dpblocks.runner.parties.agent import AgentParty
from dpblocks.runner.parties.job import Job, setup
from dpblocks.runner.parties.party import keygen
from dpblocks.runner.parties.publisher import PublisherParty
from dpblocks.runner.parties.server import ServerParty
from dpblocks.runner.parties.transport import connect

__all__ = ["AgentParty", "Job", "PublisherParty", "ServerParty", "connect", "keygen", "setup"]
