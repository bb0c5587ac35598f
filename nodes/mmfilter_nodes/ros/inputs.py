"""Reads a sensor's `ros` key, and turns ROS messages into measurements, for both the bridge and bags."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from mmfilter import ConfigError, EstimatorConfig, Name, Parameters, Vector, unknown_name
from mmfilter_nodes.bus.messages import Measurement, exact_stamp
from mmfilter_nodes.console import logger
from mmfilter_nodes.ros.fields import MESSAGE_TYPES, Mount
from mmfilter_nodes.ros.geometry import quaternion_of, rotation_of
from mmfilter_nodes.ros.names import RANGE, ros_topic
from mmfilter_nodes.text import as_list

_Fields = Annotated[Sequence[str] | None, BeforeValidator(as_list)]
_FIELD_OF_CHANNEL = {"heading": "yaw", "speed": "body_vx", "height": "altitude"}
_SKIP_REASONS = {
    "unstamped": "its header has no stamp",
    "no_reading": "it has no fix, is out of range, or marks the fields as absent",
    "unknown_frame": "its frame_id names none of the sensor's channels",
}


class Mounting(Parameters):
    """The sensor's pose in the body frame, as in a URDF joint."""

    xyz: Vector = Field(default=(0.0, 0.0, 0.0), min_length=3, max_length=3, description="Metres.")
    rpy: Vector = Field(default=(0.0, 0.0, 0.0), min_length=3, max_length=3, description="Radians.")


class RosSettings(Parameters):
    """A sensor's `ros` key, which says where its readings are in ROS."""

    topic: str | dict[Name, str] = Field(description="The ROS topic. For Range, there may be one for each channel.")
    type: str = Field(description="The message type, such as Imu.")
    fields: _Fields = Field(default=None, description="A field a channel. By default, their names.")
    mounting: Mounting | None = None
    use_covariance: bool = Field(default=True, description="Whether the message's variances replace the scales.")

    @field_validator("topic", mode="before")
    @classmethod
    def _absolute(cls, given: object) -> object:
        if isinstance(given, Mapping) and given:
            return {str(channel): ros_topic(topic) for channel, topic in given.items()}
        return ros_topic(given)

    @field_validator("type")
    @classmethod
    def _in_full(cls, given: str) -> str:
        """Expands a type's name, such as Imu or sensor_msgs/Imu, to its full form."""
        for full in MESSAGE_TYPES:
            if given in (full, full.replace("/msg/", "/"), full.rpartition("/")[2]):
                return full
        raise ValueError(unknown_name("type", given, [full.rpartition("/")[2] for full in MESSAGE_TYPES]))


class RosInput:
    """Turns one sensor's ROS messages into its measurements."""

    def __init__(self, config: EstimatorConfig, sensor: str) -> None:
        self.sensor = sensor
        self.skipped = Counter(dict.fromkeys(_SKIP_REASONS, 0))
        self._channels = list(config.channels(sensor))
        try:
            settings = RosSettings.from_mapping(config.sensors[sensor].ros)
            self.type = settings.type
            self._channels_of_topic = self._topics(settings.topic)
            fields = self._fields(settings.fields)
            self._mount = self._make_mount(settings.mounting)
        except ConfigError as error:
            raise error.under("ros") from None
        self.topics = list(self._channels_of_topic)
        self._use_covariance = settings.use_covariance
        self._readers = [
            (reader, picks)
            for names, reader in MESSAGE_TYPES[self.type].items()
            if (picks := [(channel, names.index(field)) for channel, field in enumerate(fields) if field in names])
        ]

    def read(self, topic: str, message: Any) -> Measurement | None:
        """Returns the message's measurement, or None if it has nothing to fuse."""
        seconds, rest = int(message.header.stamp.sec), int(message.header.stamp.nanosec)
        stamp = seconds + rest / 1e9
        if stamp == 0:
            return self._skip("unstamped", topic)
        wanted = self._channels_of_topic[topic]
        if self.type == RANGE and len(wanted) > 1:
            wanted = [index for index in wanted if self._channels[index] == message.header.frame_id.lstrip("/")]
            if not wanted:
                return self._skip("unknown_frame", f"{topic} from {message.header.frame_id!r}")
        values: list[float | None] = [None] * len(self._channels)
        variances = values.copy()
        for reader, picks in self._readers:
            with np.errstate(all="ignore"):  # values that overflow are dropped below
                field_values, covariance = reader(message, self._mount)
            for channel, index in picks:
                if channel in wanted and math.isfinite(field_values[index]):
                    values[channel], variance = float(field_values[index]), float(covariance[index, index])
                    variances[channel] = variance if self._use_covariance and 0 < variance < math.inf else None
        if all(value is None for value in values):
            return self._skip("no_reading", topic)
        stamp_ns = exact_stamp(stamp, seconds * 10**9 + rest)
        return Measurement(stamp, values, variances if any(variances) else None, stamp_ns=stamp_ns)

    def _skip(self, reason: str, source: str) -> Measurement | None:
        """Counts a skipped message, logs the first for each reason, and returns None."""
        self.skipped[reason] += 1
        if self.skipped[reason] == 1:
            text = "sensor %r skips a message on %s: %s. More like it are only counted"
            logger.warning(text, self.sensor, source, _SKIP_REASONS[reason])
        return None

    def _topics(self, given: str | Mapping[str, str]) -> dict[str, list[int]]:
        """Returns the indices of the channels that each ROS topic feeds."""
        if isinstance(given, str):
            return {given: list(range(len(self._channels)))}
        if self.type != RANGE:
            raise ConfigError("expected one topic; only Range takes one for each channel", ["topic"])
        topics: dict[str, list[int]] = {}
        for channel, topic in given.items():
            if channel not in self._channels:
                raise ConfigError(unknown_name("channel", channel, self._channels), ["topic"])
            topics.setdefault(topic, []).append(self._channels.index(channel))
        return topics

    def _fields(self, given: Sequence[str] | None) -> Sequence[str]:
        """Returns the message's field for each channel."""
        channels, known = self._channels, [name for names in MESSAGE_TYPES[self.type] for name in names]
        defaults = ["range" if self.type == RANGE else _FIELD_OF_CHANNEL.get(name, name) for name in channels]
        fields = defaults if given is None else given
        if len(fields) != len(channels):
            raise ConfigError(f"expected one for each channel ({', '.join(channels)}), got {len(fields)}", ["fields"])
        for field in fields:
            if field not in known:
                advice = "" if given else ". Without this key, the channels' names are taken as the fields"
                raise ConfigError(f"{self.type} has no {field!r}; expected {', '.join(known)}{advice}", ["fields"])
        return fields

    def _make_mount(self, given: Mounting | None) -> Mount:
        if given and self.type in (RANGE, "sensor_msgs/msg/NavSatFix"):
            problem = f"{self.type} has no orientation with which to move a reading to the body; expected no mounting"
            raise ConfigError(problem, ["mounting"])
        mounting = given or Mounting()
        rotation = rotation_of(quaternion_of(mounting.rpy))
        assert rotation is not None
        return Mount(np.array(mounting.xyz), rotation)


def ros_inputs(config: EstimatorConfig) -> list[RosInput]:
    """Returns a `RosInput` for each sensor that has a `ros` key."""
    return [RosInput(config, name) for name, sensor in config.sensors.items() if sensor.ros is not None]
