"""Small studies, and their logs as plain arrays."""

import h5py
import numpy as np

import dpblocks as dp
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.runner.monte_carlo.request import Request
from dpblocks.runner.monte_carlo.sweep import simulation_job


def contents(path, group="/"):
    """Every dataset that holds numbers under a group, by name."""
    found = {}

    def note(name, item):
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu" and item.id.get_storage_size():
            found[name] = item[()]

    with h5py.File(path) as file:
        file[group].visititems(note)
    return found


def differences(one, other):
    """The datasets in which two logs differ by as much as a bit."""
    a, b = contents(one), contents(other)
    return [
        name
        for name in sorted({*a, *b})
        if name not in a or name not in b or a[name].tobytes() != b[name].tobytes()
    ]


def simulated(diagram, folder, **settings):
    """The datasets of a study of one diagram."""
    return contents(dp.run(diagram, folder / "study.h5", force=True, **settings), "topologies/main")


def prepared(diagram, **settings):
    """A study's tapes and batches."""
    return simulation_job(dp.Scenario.of(diagram, **settings), dp.plan(diagram), Request()).prepared


def by_reference(plan, runs, steps, seed=0):
    """Each signal (run, step, channel) and the loss (run, step), by plain block-by-block stepping."""
    program = plan.program
    stepper = Stepper(program, runs, SeededNoise(seed, range(runs)))
    outputs = [stepper.step() for _ in range(steps)]
    signals = {name: np.stack([now[one.port] for now in outputs], 1) for name, one in plan.signals.items()}
    if program.residual is None:
        return signals, None
    residuals = np.stack([program.residual.read(t, now, runs) for t, now in enumerate(outputs)], 1)
    return signals, (residuals**2).sum(axis=2)
