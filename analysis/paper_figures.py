"""The result figures of the paper, designed and simulated afresh from the bundled scenarios."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dpblocks.analysis.palette import GREY, INK
from dpblocks.analysis.plots import canvas
from dpblocks.analysis.plots.canvas import Picture
from dpblocks.base.errors import InputError
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.includes import bundled
from dpblocks.graphs.scenario.scenario import load
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.theory.arrays import Array

LABELS = {"two_stage": "two-stage", "input_perturbation": "input perturbation"}
EPSILONS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9, float(np.log(3)), 1.5, 2.0, 2.5, 3.0)
RANK_THRESHOLD = 1e-4
SEED = 1
# The paper starts its estimates from 0, and does not say where the epidemic starts.
OUTBREAK = {"privacy.delta": 0.01, "hospitals.x0": [5, 1, 5, 5], "filter.assume": {"x0": [0, 0, 0, 0]}}


def singular_values() -> Picture:
    """The singular values of M = D'D, which has a row and a column for each measurement."""
    D = _plans("surveillance", gap=1e-6)["two_stage"].D  # a looser gap leaves out a row that barely helps
    assert D is not None
    values = np.linalg.svd(D, compute_uv=False) ** 2
    rank, size = D.shape
    picture, (panel,) = canvas.panels(1, height=3.2)
    panel.semilogy(np.arange(1, rank + 1), values / values[0], **canvas.marker(0), label="rows kept in $D$")
    panel.plot(
        np.arange(rank + 1, size + 1),
        np.full(size - rank, 0.025),
        "v",
        color=GREY,
        transform=panel.get_xaxis_transform(),
        label="zero",
    )
    panel.axhline(RANK_THRESHOLD, color=INK, linestyle=":", linewidth=1, label="the paper's threshold")
    floor = min(RANK_THRESHOLD, values[-1] / values[0]) / 10
    panel.set(
        xlim=(0.5, size + 0.5),
        ylim=(floor, 2),
        xlabel="index $i$",
        ylabel=r"$\sigma_i / \sigma_{\max}$ of $M^*$",
    )
    canvas.whole_numbers(panel.xaxis)
    return _finished(picture, panel, r"Surveillance, $\epsilon = \ln 3$, $\delta = 0.02$")


def rmse_against_epsilon() -> Picture:
    picture, panel = _against_epsilon("surveillance", 0.01, np.sqrt)
    panel.set(ylabel="steady-state RMSE", ylim=(0, None))
    return _finished(picture, panel, r"Surveillance: the number infectious, $\delta = 0.01$")


def surveillance_paths() -> Picture:
    picture, (panel,) = canvas.panels(1)
    for index, (name, plan) in enumerate(_plans("surveillance", OUTBREAK).items()):
        run = _one_run(plan, 13)
        if index == 0:  # all topologies meet the same plant noise
            truth = [plan.program.traces["truth"].read(t, signals, 1)[0, 0] for t, signals in enumerate(run)]
            panel.plot(truth, color=INK, linewidth=2, label="truth")
        estimates = [signals[Port("out", "out")][0, 0] for signals in run]
        panel.plot(estimates, **canvas.line(index) | canvas.marker(index), label=LABELS[name])
    panel.set(xlabel="period $t$", ylabel="number infectious")
    canvas.whole_numbers(panel.xaxis)
    return _finished(
        picture, panel, r"Surveillance, $\epsilon = \ln 3$, $\delta = 0.01$; estimates start from 0"
    )


def lqg_cost_against_epsilon() -> Picture:
    picture, panel = _against_epsilon("lqg", 0.05, float)
    panel.set_ylabel(r"steady-state cost $J_\infty$")
    canvas.log_scale_if_wide(panel, "y", [line.get_ydata() for line in panel.lines], span=10)
    return _finished(picture, panel, r"LQG control, $\delta = 0.05$")


def lqg_trajectories() -> Picture:
    states = {
        name: np.array([signals[Port("plant", "x")][0] for signals in _one_run(plan, 101)])
        for name, plan in _plans("lqg").items()
    }
    picture, (top, bottom) = canvas.panels(2, height=3.1, sharex=True)
    agents = top.plot(states["two_stage"], color=GREY, linewidth=0.7)
    (average,) = top.plot(states["two_stage"].mean(axis=1), **canvas.line(0), linewidth=2.5)
    top.legend([agents[0], average], ["each agent", "their average"], loc="upper right")
    top.set(title=r"(a) Two-stage control, $\epsilon = \ln 3$, $\delta = 0.05$", ylabel="state $x_{i,t}$")
    for index, (name, own) in enumerate(states.items()):
        bottom.plot(own.mean(axis=1), **canvas.line(index), label=LABELS[name])
    bottom.set(xlabel="step $t$", ylabel="average state", xmargin=0.01)
    reach = 1.5 * max(np.abs(own[1:].mean(axis=1)).max() for own in states.values())
    bottom.set_ylim(-reach, reach)
    return _finished(
        picture, bottom, "(b) The average under each controller; it starts off the scale, near 20"
    )


FIGURES: Mapping[str, Callable[[], Picture]] = {
    figure.__name__: figure
    for figure in (
        singular_values,
        rmse_against_epsilon,
        surveillance_paths,
        lqg_cost_against_epsilon,
        lqg_trajectories,
    )
}


def write_figures(folder: Path, kind: str) -> Iterator[Path]:
    """Write each figure in turn, and yield its path."""
    if kind not in canvas.FORMATS:
        raise InputError(f"there is no format {kind!r}", cure=f"Choose from: {', '.join(canvas.FORMATS)}.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for name, figure in FIGURES.items():
        with canvas.styled():
            figure().save(path := folder / f"{name}.{kind}")
        yield path


def _plans(name: str, settings: Mapping[str, Any] | None = None, gap: float | None = None) -> dict[str, Plan]:
    scenario = load(bundled()[name], settings)  # by its path, so that no file of the user's can stand in
    return {topology: compile_diagram(scenario.topologies[topology], Options(gap=gap)) for topology in LABELS}


def _against_epsilon(name: str, delta: float, shown: Callable[[Any], Any]) -> tuple[Picture, Axes]:
    plans = [_plans(name, {"privacy.epsilon": epsilon, "privacy.delta": delta}) for epsilon in EPSILONS]
    picture, (panel,) = canvas.panels(1)
    for index, (topology, label) in enumerate(LABELS.items()):
        values = [shown(point[topology].predicted) for point in plans]
        panel.plot(EPSILONS, values, **canvas.line(index) | canvas.marker(index), label=label)
    panel.set(xlabel=r"privacy parameter $\epsilon$", xlim=(0, None))
    return picture, panel


def _one_run(plan: Plan, steps: int) -> list[dict[Port, Array]]:
    stepper = Stepper(plan.program, 1, SeededNoise(SEED, [0]))
    return [stepper.step() for _ in range(steps)]


def _finished(picture: Picture, panel: Axes, title: str) -> Picture:
    panel.set_title(title)
    panel.legend(loc="best")
    return picture
