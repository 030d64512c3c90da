"""Differentially private Kalman filtering and LQG control, from a block diagram.

The names in `__all__` are the public API. Each is imported when first used, so that start-up stays quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    "graphs.compiler": ["plan"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'dpblocks' has no attribute {name!r}")
    return getattr(import_module(f"dpblocks.{_HOME_OF[name]}"), name)
