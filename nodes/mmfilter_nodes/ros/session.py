"""The user's own ROS 2. This is the only module that imports it."""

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
    package, _, name = type_name.split("/")
    return getattr(_module(f"{package}.msg"), name)


class Session:
    """One ROS node."""

    def __init__(self, node: Any, executor: Any) -> None:
        self._node, self._executor = node, executor

    def subscribe(self, type_name: str, topic: str, depth: int, handle: Callable[[Any], None]) -> None:
        """With sensor-data QoS, which hears reliable and best-effort publishers alike."""
        qos = _module("rclpy.qos")
        profile = qos.QoSProfile(
            depth=depth, reliability=qos.ReliabilityPolicy.BEST_EFFORT, durability=qos.DurabilityPolicy.VOLATILE
        )
        with _translating_errors(topic):
            self._node.create_subscription(message_class(type_name), topic, handle, profile)

    def publisher(self, type_name: str, topic: str, depth: int) -> Any:
        """Reliable, which serves subscribers of either kind."""
        with _translating_errors(topic):
            return self._node.create_publisher(message_class(type_name), topic, depth)

    def spin_once(self, seconds: float) -> None:
        self._executor.spin_once(timeout_sec=seconds)


@contextlib.contextmanager
def _translating_errors(topic: str) -> Iterator[None]:
    try:
        yield
    except (_module("rclpy.exceptions").NameValidationException, RuntimeError) as error:
        raise MMFilterError(f"ROS refuses the topic {topic}: {error}") from None


@contextlib.contextmanager
def ros_session(name: str) -> Iterator[Session]:
    rclpy = _module("rclpy")
    with contextlib.ExitStack() as stack:
        # The launcher stops its nodes in order, so signals are not ROS's to handle.
        rclpy.init(args=[], signal_handler_options=_module("rclpy.signals").SignalHandlerOptions.NO)
        stack.callback(rclpy.shutdown)
        node = rclpy.create_node(re.sub(r"[^A-Za-z0-9]+", "_", f"mmfilter_{name}"), start_parameter_services=False)
        stack.callback(node.destroy_node)
        executor = _module("rclpy.executors").SingleThreadedExecutor()
        stack.callback(executor.shutdown)
        executor.add_node(node)
        yield Session(node, executor)
