"""Small studies of every shape that analysis must cope with."""

import shutil
import warnings
from functools import cache

import dpblocks as dp

from support.cases.small_diagrams import TAIL, agents, diagram

SHORT = {"steps": 60, "burn_in": 20, "runs": 30, "seed": 1}
HOSTILE = "=1+1 <img src=x onerror=alert(1)> $\\frac{$ [red]&amp;"
HOSTILE_DESCRIPTION = "</p><script>alert(1)</script> \x1b[2J $\\nonsense$"


def pair(**blocks):
    return {
        "summed": diagram(
            f"plant.y -> mix -> noise -> {TAIL}", mix=dp.Aggregator(D=[[1, 0.5, 2], [0, 0.1, 0]]), **blocks
        ),
        "plain": diagram(f"plant.y -> noise -> {TAIL}", **blocks),
    }


def _hostile():
    wires = [("plant.y", "noise", "filter", "total", "$x^{$")]
    chain = diagram(*(" -> ".join(wire) for wire in wires), **{"$x^{$": dp.Publish()})
    study = dp.Scenario.of({HOSTILE: chain, "_hidden 東京": pair()["summed"]})
    return study.with_settings({"description": f'"{HOSTILE_DESCRIPTION.encode("unicode_escape").decode()}"'})


def _unstable():
    """Its filter expects a plant that decays."""
    wrong = dp.KalmanFilter(assume={"A": 0.5})
    plant = dp.Agent(A=3, C=1, W=1, V=1, rho=1)
    sound = diagram(f"plant.y -> noise -> {TAIL}")
    return {"sound": sound, "lost": diagram(f"plant.y -> noise -> {TAIL}", plant=plant, filter=wrong)}


_RECIPES = {
    "pair": (pair, {"log": "all"}),
    "lqg": (lambda: dp.load("lqg"), {"steps": 200, "burn_in": 100, "runs": 100}),
    "epsilon": (lambda: dp.Scenario.of(pair()).with_sweep({"privacy.epsilon": [2, 0.25, 1]}), {}),
    "grid": (
        lambda: dp.load("scalar").with_sweep({"n": [2, 20, 200], "privacy.calibration": "exact,kappa"}),
        {},
    ),
    "thinned": (pair, {"log": "all", "log_runs": 3, "log_every": 7}),
    "unlogged": (pair, {"log": "none"}),
    "one run": (pair, {"runs": 1}),
    "one step": (pair, {"steps": 1, "burn_in": 0}),
    "no metric": (lambda: diagram("wave -> out", wave=dp.Noise(covariance=1)), {}),
    "non-linear": (
        lambda: diagram(
            "plant.y -> noise -> filter -> total -> clip -> out", clip=dp.Saturation(lower=-9, upper=9)
        ),
        {},
    ),
    "horizon": (lambda: dp.load("time_varying_lqg"), {"steps": None, "burn_in": 0, "runs": 500}),
    "diverged": (_unstable, {"steps": 700, "runs": 5}),
    "running away": (_unstable, {"runs": 5}),
    "mismatched": (lambda: pair(plant=agents(), filter=dp.KalmanFilter(assume={"W": 2})), {"runs": 300}),
    "hostile": (_hostile, {"log": "all"}),
}
NAMES = tuple(_RECIPES)


def run(study, path, **settings):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* runs (diverged|lost precision)")
        return dp.run(study, path, **SHORT | settings)


@cache
def recipes(base):
    """From a recipe's name to its log, which is made once. Tests must leave it as it is."""
    (folder := base / "small_logs").mkdir()

    @cache
    def log(name):
        study, settings = _RECIPES[name]
        return run(study(), folder / f"{name}.h5", **settings)

    return log


def copied(log, folder, name="copy.h5"):
    return shutil.copy(log, folder / name)
