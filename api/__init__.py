"""Differentially private Kalman filtering and LQG control, from a block diagram.

The names in `__all__` are the public API. Each is imported when first used, so that start-up stays quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpblocks.analysis.drawing import draw as draw
    from dpblocks.analysis.log import open_log as open_log
    from dpblocks.blocks.agent import Agent as Agent
    from dpblocks.blocks.contract import Block as Block
    from dpblocks.blocks.contract import Initial as Initial
    from dpblocks.blocks.contract import Moment as Moment
    from dpblocks.blocks.contract import Site as Site
    from dpblocks.blocks.dynamics import Delay as Delay
    from dpblocks.blocks.dynamics import SampleHold as SampleHold
    from dpblocks.blocks.dynamics import StateSpace as StateSpace
    from dpblocks.blocks.estimation import KalmanFilter as KalmanFilter
    from dpblocks.blocks.estimation import LQRGain as LQRGain
    from dpblocks.blocks.estimation import Readout as Readout
    from dpblocks.blocks.mechanisms import Aggregator as Aggregator
    from dpblocks.blocks.mechanisms import GaussianMechanism as GaussianMechanism
    from dpblocks.blocks.mechanisms import Publish as Publish
    from dpblocks.blocks.nonlinear import Dropout as Dropout
    from dpblocks.blocks.nonlinear import Saturation as Saturation
    from dpblocks.blocks.routing import Concat as Concat
    from dpblocks.blocks.routing import Gain as Gain
    from dpblocks.blocks.routing import Select as Select
    from dpblocks.blocks.routing import Sum as Sum
    from dpblocks.blocks.sources import Constant as Constant
    from dpblocks.blocks.sources import Noise as Noise
    from dpblocks.blocks.sources import Sine as Sine
    from dpblocks.blocks.sources import Step as Step
    from dpblocks.blocks.sources import Table as Table
    from dpblocks.graphs.compiler import plan as plan
    from dpblocks.graphs.diagram import Diagram as Diagram
    from dpblocks.graphs.python_control import from_control as from_control
    from dpblocks.graphs.python_control import to_control as to_control
    from dpblocks.graphs.scenario import Scenario as Scenario
    from dpblocks.graphs.scenario import load as load
    from dpblocks.graphs.scenario import save as save
    from dpblocks.graphs.subsystem import Subsystem as Subsystem
    from dpblocks.runner.audit import audit as audit
    from dpblocks.runner.release import Release as Release
    from dpblocks.runner.replay import replay as replay
    from dpblocks.runner.running import run as run
    from dpblocks.theory.calibration import Privacy as Privacy
    from dpblocks.theory.errors import DpblocksError as DpblocksError
    from dpblocks.theory.errors import InputError as InputError
    from dpblocks.theory.errors import PrivacyError as PrivacyError

_HOMES = {
    "theory.calibration": ["Privacy"],
    "theory.errors": ["DpblocksError", "InputError", "PrivacyError"],
    "blocks.contract": ["Block", "Initial", "Moment", "Site"],
    "blocks.agent": ["Agent"],
    "blocks.mechanisms": ["Aggregator", "GaussianMechanism", "Publish"],
    "blocks.estimation": ["KalmanFilter", "LQRGain", "Readout"],
    "blocks.routing": ["Concat", "Gain", "Select", "Sum"],
    "blocks.dynamics": ["Delay", "SampleHold", "StateSpace"],
    "blocks.sources": ["Constant", "Noise", "Sine", "Step", "Table"],
    "blocks.nonlinear": ["Dropout", "Saturation"],
    "graphs.diagram": ["Diagram"],
    "runner.running": ["run"],
    "graphs.compiler": ["plan"],
    "runner.audit": ["audit"],
    "runner.release": ["Release"],
    "runner.replay": ["replay"],
    "graphs.python_control": ["from_control", "to_control"],
    "graphs.subsystem": ["Subsystem"],
    "graphs.scenario": ["Scenario", "load", "save"],
    "analysis.drawing": ["draw"],
    "analysis.log": ["open_log"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'dpblocks' has no attribute {name!r}")
    return getattr(import_module(f"dpblocks.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
