"""The block types that every scenario may use."""

from collections.abc import Mapping

from dpblocks.blocks.agent import Agent
from dpblocks.blocks.contract import Block
from dpblocks.blocks.dynamics import Delay, SampleHold, StateSpace
from dpblocks.blocks.estimation import KalmanFilter, LQRGain, Readout
from dpblocks.blocks.mechanisms import Aggregator, GaussianMechanism, Publish
from dpblocks.blocks.nonlinear import Dropout, Saturation
from dpblocks.blocks.routing import Concat, Gain, Select, Sum
from dpblocks.blocks.sources import Constant, Noise, Sine, Step, Table

_TYPES: tuple[type[Block], ...] = (
    *(Agent, Aggregator, GaussianMechanism, KalmanFilter, LQRGain, Readout, Publish),
    *(Gain, Sum, Concat, Select, Delay, StateSpace, SampleHold),
    *(Constant, Step, Sine, Table, Noise, Saturation, Dropout),
)
LIBRARY: Mapping[str, type[Block]] = {block_type.__name__: block_type for block_type in _TYPES}
