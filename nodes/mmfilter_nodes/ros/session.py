"""Runs a node in the user's own installation of ROS 2. No other module imports ROS."""

import contextlib
import functools
import importlib
import re
from collections.abc import Callable, Iterator
from typing import Any

from mmfilter import MMFilterError

ADVICE = "Source your ROS 2 setup file, and run mmfilter on the Python that ROS was built for"


def _module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MMFilterError(f"the ROS 2 bridge cannot import {name}: {error}. {ADVICE}") from None


@functools.cache
def message_class(type_name: str) -> Any:
    """Returns rclpy's class for a type such as sensor_msgs/msg/Imu."""
    package, _, name = type_name.split("/")
    return getattr(_module(f"{package}.msg"), name)


class Session:
    """Wraps one ROS node and its executor."""

    def __init__(self, node: Any, executor: Any) -> None:
        self._node, self._executor = node, executor

    def subscribe(self, type_name: str, topic: str, depth: int, handle: Callable[[Any], None]) -> None:
        """Subscribes with sensor-data QoS, which receives from both reliable and best-effort publishers."""
        qos = _module("rclpy.qos")
        profile = qos.QoSProfile(
            depth=depth, reliability=qos.ReliabilityPolicy.BEST_EFFORT, durability=qos.DurabilityPolicy.VOLATILE
        )
        with _translating_errors(topic):
            self._node.create_subscription(message_class(type_name), topic, handle, profile)

    def publisher(self, type_name: str, topic: str, depth: int) -> Any:
        """Returns a reliable publisher, which serves both reliable and best-effort subscribers."""
        with _translating_errors(topic):
            return self._node.create_publisher(message_class(type_name), topic, depth)

    def spin_once(self, seconds: float) -> None:
        self._executor.spin_once(timeout_sec=seconds)


@contextlib.contextmanager
def _translating_errors(topic: str) -> Iterator[None]:
    """Turns ROS's refusal of a topic into an `MMFilterError`."""
    try:
        yield
    except (_module("rclpy.exceptions").NameValidationException, RuntimeError) as error:
        raise MMFilterError(f"ROS refuses the topic {topic}: {error}") from None


@contextlib.contextmanager
def ros_session(name: str) -> Iterator[Session]:
    """Starts ROS, yields a session with one node, and then shuts ROS down."""
    rclpy = _module("rclpy")
    with contextlib.ExitStack() as stack:
        # ROS must not handle signals, because the launcher stops its nodes in order.
        rclpy.init(args=[], signal_handler_options=_module("rclpy.signals").SignalHandlerOptions.NO)
        stack.callback(rclpy.shutdown)
        node = rclpy.create_node(re.sub(r"[^A-Za-z0-9]+", "_", f"mmfilter_{name}"), start_parameter_services=False)
        stack.callback(node.destroy_node)
        executor = _module("rclpy.executors").SingleThreadedExecutor()
        stack.callback(executor.shutdown)
        executor.add_node(node)
        yield Session(node, executor)
