"""Looks for values that cannot be added up as they stand: an agent that is the others' total, or running totals.

What it says depends on the values, so it is not private. It serves `new` and `run --data`, and never a release.
"""

import numpy as np

from dpblocks.base.errors import quote
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.reader import Records
from dpblocks.theory.arrays import Array, Indices, Mask

CLOSE = 0.01  # a published total often includes a few cases that have no region
MOST_STEPS = 0.9
FEWEST_STEPS = 6  # a series in random order rises throughout so many once in 720 times
MOST_FALLS = 0.03  # of a running total's steps, which are corrections


def suspect_values(records: Records, widths: Indices, data: DataFormat) -> list[str]:
    """Warnings about a table whose agents have these numbers of measurements."""
    if (widths != widths[0]).any():
        return []
    notes, y = [], records.values.reshape(len(records.keys), len(widths), -1)
    channels = [y[..., channel] for channel in range(widths[0])]
    totals = np.logical_or.reduce([_is_total(one) for one in channels])
    for agent in np.flatnonzero(totals)[:1] if len(widths) > 2 else ():
        cure = f"'exclude: {{{data.agent}: ...}}'" if data.agent else "'columns'"
        notes.append(
            f"WARNING: {quote(records.agents[agent])} looks like the total of the other agents. If it is, everyone "
            "counts twice: the published values are too large, and people are less hidden than the statement says. "
            f"Leave it out of the agents, by {cure} under 'data'."
        )
    rising = [channel for channel, one in enumerate(channels) if _is_running(one)]
    if rising and not (data.cumulative or data.person):
        where = f" in {quote(data.measurements[rising[0]])}" if data.measurements else ""
        notes.append(
            f"WARNING: the values{where} hardly ever fall, so they may be running totals. If they are, one person "
            "changes every later step, and is less hidden than the statement says. "
            "Set 'cumulative: true' under 'data', to publish the increments."
        )
    return notes


def _is_total(y: Array) -> Mask:
    """The agents that are the sum of all the others at most of their steps. y has axes (step, agent)."""
    others, counts = np.nansum(y, axis=1, keepdims=True) - y, np.abs(y) > 0
    matches = (counts & (np.abs(y - others) <= CLOSE * np.abs(y))).sum(axis=0)
    found: Mask = matches >= np.maximum(MOST_STEPS * counts.sum(axis=0), 2)
    return found


def _is_running(y: Array) -> bool:
    changes = np.diff(y, axis=0)
    rises = (np.nansum(changes, axis=1) > 0).sum()
    is_growing = rises >= max(FEWEST_STEPS - 1, len(changes) / 2)
    return bool(is_growing and (changes < 0).sum() <= MOST_FALLS * (changes > 0).sum())
