"""Differentially private Kalman filtering and LQG control, from a block diagram.

The names in `__all__` are the public API. Each is imported when first used, so that start-up stays quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dpblocks.base.display import Displayed as _Displayed

if TYPE_CHECKING:
    from dpblocks.analysis.diagrams.drawing import draw as draw
    from dpblocks.analysis.log import open_log as open_log
    from dpblocks.base.errors import DpblocksError as DpblocksError
    from dpblocks.base.errors import InputError as InputError
    from dpblocks.base.errors import PrivacyError as PrivacyError
    from dpblocks.blocks.block import Block as Block
    from dpblocks.blocks.block import Initial as Initial
    from dpblocks.blocks.block import Moment as Moment
    from dpblocks.blocks.block import Site as Site
    from dpblocks.blocks.estimator import Estimator as Estimator
    from dpblocks.blocks.library.adaptive import AdaptiveFilter as AdaptiveFilter
    from dpblocks.blocks.library.agent import Agent as Agent
    from dpblocks.blocks.library.aggregator import Aggregator as Aggregator
    from dpblocks.blocks.library.aggregator import Reconcile as Reconcile
    from dpblocks.blocks.library.dynamics import Delay as Delay
    from dpblocks.blocks.library.dynamics import MovingSum as MovingSum
    from dpblocks.blocks.library.dynamics import SampleHold as SampleHold
    from dpblocks.blocks.library.dynamics import StateSpace as StateSpace
    from dpblocks.blocks.library.kalman import ExtendedKalmanFilter as ExtendedKalmanFilter
    from dpblocks.blocks.library.kalman import KalmanFilter as KalmanFilter
    from dpblocks.blocks.library.lqg import LQRGain as LQRGain
    from dpblocks.blocks.library.lqg import Readout as Readout
    from dpblocks.blocks.library.lqg import Regulator as Regulator
    from dpblocks.blocks.library.nonlinear import Dropout as Dropout
    from dpblocks.blocks.library.nonlinear import Ratio as Ratio
    from dpblocks.blocks.library.nonlinear import Saturation as Saturation
    from dpblocks.blocks.library.pid import PID as PID
    from dpblocks.blocks.library.privacy import GaussianMechanism as GaussianMechanism
    from dpblocks.blocks.library.publish import Publish as Publish
    from dpblocks.blocks.library.score import Score as Score
    from dpblocks.blocks.library.sources import Constant as Constant
    from dpblocks.blocks.library.sources import Noise as Noise
    from dpblocks.blocks.library.sources import Sine as Sine
    from dpblocks.blocks.library.sources import Step as Step
    from dpblocks.blocks.library.sources import Table as Table
    from dpblocks.blocks.library.static import Concat as Concat
    from dpblocks.blocks.library.static import Gain as Gain
    from dpblocks.blocks.library.static import Select as Select
    from dpblocks.blocks.library.static import Sum as Sum
    from dpblocks.blocks.site import LinearModel as LinearModel
    from dpblocks.graphs.compile.compiler import plan as plan
    from dpblocks.graphs.compile.margins import margins as margins
    from dpblocks.graphs.compile.python_control import agents_from_control as agents_from_control
    from dpblocks.graphs.compile.python_control import from_control as from_control
    from dpblocks.graphs.compile.python_control import to_control as to_control
    from dpblocks.graphs.scenario.scenario import Scenario as Scenario
    from dpblocks.graphs.scenario.scenario import load as load
    from dpblocks.graphs.scenario.scenario import save as save
    from dpblocks.graphs.scenario.target import meet_target as meet_target
    from dpblocks.graphs.topology.diagram import Diagram as Diagram
    from dpblocks.graphs.topology.subsystem import Subsystem as Subsystem
    from dpblocks.runner.audit.audit import audit as audit
    from dpblocks.runner.export.design_file import export as export
    from dpblocks.runner.monte_carlo.study import run as run
    from dpblocks.runner.recorded.run import replay as replay
    from dpblocks.runner.release.release import Release as Release
    from dpblocks.theory.gaussian_dp import Privacy as Privacy

_HOMES = {
    "theory.gaussian_dp": ["Privacy"],
    "base.errors": ["DpblocksError", "InputError", "PrivacyError"],
    "blocks.block": ["Block", "Initial", "Moment", "Site"],
    "blocks.library.agent": ["Agent"],
    "blocks.library.privacy": ["GaussianMechanism"],
    "blocks.library.aggregator": ["Aggregator", "Reconcile"],
    "blocks.library.publish": ["Publish"],
    "blocks.library.lqg": ["Regulator", "LQRGain", "Readout"],
    "blocks.library.adaptive": ["AdaptiveFilter"],
    "blocks.library.kalman": ["ExtendedKalmanFilter", "KalmanFilter"],
    "blocks.library.static": ["Concat", "Gain", "Select", "Sum"],
    "blocks.library.dynamics": ["Delay", "MovingSum", "SampleHold", "StateSpace"],
    "blocks.library.sources": ["Constant", "Noise", "Sine", "Step", "Table"],
    "blocks.library.nonlinear": ["Dropout", "Ratio", "Saturation"],
    "blocks.estimator": ["Estimator"],
    "blocks.site": ["LinearModel"],
    "blocks.library.pid": ["PID"],
    "blocks.library.score": ["Score"],
    "runner.export.design_file": ["export"],
    "graphs.compile.margins": ["margins"],
    "graphs.topology.diagram": ["Diagram"],
    "runner.monte_carlo.study": ["run"],
    "graphs.compile.compiler": ["plan"],
    "runner.audit.audit": ["audit"],
    "runner.release.release": ["Release"],
    "runner.recorded.run": ["replay"],
    "graphs.compile.python_control": ["agents_from_control", "from_control", "to_control"],
    "graphs.topology.subsystem": ["Subsystem"],
    "graphs.scenario.scenario": ["Scenario", "load", "save"],
    "graphs.scenario.target": ["meet_target"],
    "analysis.diagrams.drawing": ["draw"],
    "analysis.log": ["open_log"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = list(_HOME_OF)
_Displayed.html_of = lambda subject: import_module("dpblocks.analysis.notebook").html_of(subject)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'dpblocks' has no attribute {name!r}")
    return getattr(import_module(f"dpblocks.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
