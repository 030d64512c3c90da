"""The block types that every scenario may use."""

from collections.abc import Mapping

from dpblocks.blocks.block import Block
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.dynamics import Delay, SampleHold, StateSpace
from dpblocks.blocks.library.lqg import KalmanFilter, LQRGain, Readout
from dpblocks.blocks.library.nonlinear import Dropout, Saturation
from dpblocks.blocks.library.privacy import Aggregator, GaussianMechanism, Publish
from dpblocks.blocks.library.sources import Constant, Noise, Sine, Step, Table
from dpblocks.blocks.library.static import Concat, Gain, Select, Sum

_TYPES: tuple[type[Block], ...] = (
    *(Agent, Aggregator, GaussianMechanism, KalmanFilter, LQRGain, Readout, Publish),
    *(Gain, Sum, Concat, Select, Delay, StateSpace, SampleHold),
    *(Constant, Step, Sine, Table, Noise, Saturation, Dropout),
)
LIBRARY: Mapping[str, type[Block]] = {block_type.__name__: block_type for block_type in _TYPES}
