"""A weekly job: tests by region, which are corrected for two weeks."""

from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import yaml

import dpblocks as dp

SUM = {
    "blocks": {
        "sum": {"type": "Aggregator", "D": "ones"},
        "noise": {"type": "GaussianMechanism"},
        "total": {"type": "Publish", "interval": 0.95, "counts": True},
    },
    "wires": ["regions.y -> sum -> noise -> total"],
}


def week(number):
    return str(date(2025, 1, 6) + timedelta(weeks=number))


def weekly(folder, names=("coast", "hills"), diagram=SUM, regions=None, **data):
    """The scenario, which is also left in the folder as s.yaml."""
    agents = {"type": "Agent", "rho": 1, "agents": [{"count": len(names), "name": list(names)}]}
    tree = diagram | {
        "privacy": {"epsilon": 1, "delta": 1e-6},
        "blocks": {"regions": agents | (regions or {}), **diagram["blocks"]},
        "data": {"time": "week", "agent": "region", "measurements": ["tests"], "step": "1 week"} | data,
    }
    (path := Path(folder, "s.yaml")).write_text(yaml.safe_dump(tree, sort_keys=False))
    return dp.load(path)


def reports(first=0, **regions):
    """A long frame, from each region's values by week. None stands for no row."""
    rows = [
        (week(first + at), name, value)
        for name, values in regions.items()
        for at, value in enumerate(values)
        if value is not None
    ]
    return pd.DataFrame(rows, columns=["week", "region", "tests"])
