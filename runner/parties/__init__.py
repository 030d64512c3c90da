"""A release with no trusted aggregator: agents, servers and a publisher, each in a process of its own."""

from importlib.util import find_spec

from dpblocks.base.errors import InputError

if find_spec("nacl") is None:
    raise InputError(
        "the parties take their cryptography from PyNaCl, which is not installed",
        cure="Install it with: pip install 'dpblocks[parties]'",
    )
