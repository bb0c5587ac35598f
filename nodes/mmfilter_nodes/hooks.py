"""Registers the built-in node types."""

from collections.abc import Mapping

from mmfilter import NodeType, hookimpl
from mmfilter_nodes.builtin.estimator import EstimatorNode
from mmfilter_nodes.builtin.player import Player
from mmfilter_nodes.builtin.recorder import Recorder
from mmfilter_nodes.builtin.ros2_bridge import Ros2Input, Ros2Output
from mmfilter_nodes.builtin.scorer import Scorer
from mmfilter_nodes.builtin.simulators import AttitudeSimulator, PortfolioSimulator, Simulator


@hookimpl
def mmfilter_nodes() -> Mapping[str, type[NodeType]]:
    return {
        "estimator": EstimatorNode,
        "player": Player,
        "recorder": Recorder,
        "ros2_input": Ros2Input,
        "ros2_output": Ros2Output,
        "scorer": Scorer,
        "simulator": Simulator,
        "portfolio_simulator": PortfolioSimulator,
        "attitude_simulator": AttitudeSimulator,
    }
