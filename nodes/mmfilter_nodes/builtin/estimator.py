"""The estimator on the bus."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import Field

import mmfilter
from mmfilter import ConfigError, Number
from mmfilter_nodes.bus.messages import (
    ESTIMATE_TOPIC,
    REPLY_TOPIC,
    REQUEST_TOPIC,
    Body,
    Measurement,
    Topic,
    input_topics,
)
from mmfilter_nodes.estimation.checkpointing import Checkpointer
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.estimation.fixed_rate import FixedRate
from mmfilter_nodes.estimation.latency import Latency
from mmfilter_nodes.estimation.requests import answer
from mmfilter_nodes.runtime.node import Node

if TYPE_CHECKING:
    from mmfilter_nodes.runtime.context import Context

TIMEOUT_CHECK_SECONDS = 0.02


class EstimatorNode(Node):
    """Fuses each sensor's topic, and publishes an estimate for each measurement or at a fixed frequency."""

    config: Path = Field(description="The estimator file.")
    solver: Literal["auto", "native", "ipopt"] | None = Field(
        default=None, description="Overrides the estimator file's solver."
    )
    topic: Topic = Field(default=ESTIMATE_TOPIC, description="Where the estimates go.")
    frequency: Number | None = Field(
        default=None, gt=0, le=1000, description="Estimates a second, predicting through silence."
    )
    checkpoint: Path | None = Field(default=None, description="A file to save the state in, and to resume from.")
    checkpoint_period: Number = Field(default=1.0, ge=0.01, description="Seconds between checkpoints.")

    def subscribes(self) -> Sequence[str]:
        return [*input_topics(load_config(self.config, self.solver)).values(), REQUEST_TOPIC]

    def publishes(self) -> Sequence[str]:
        return [self.topic, REPLY_TOPIC]

    def keeps(self) -> Sequence[Path]:
        return [self.checkpoint] if self.checkpoint else []

    def check(self) -> None:
        if self.checkpoint and os.path.exists(self.checkpoint) and not self.checkpoint.is_file():
            raise ConfigError(f"{self.checkpoint} is not a regular file; expected a file's name", ["checkpoint"])
        if self.topic in (*self.subscribes(), REPLY_TOPIC):
            raise ConfigError(f"{self.topic} carries other messages; expected a topic for estimates alone", ["topic"])
        if self.frequency and load_config(self.config, self.solver).stepwise:
            problem = f"the model in {self.config} moves in whole steps, so it cannot predict to a time"
            raise ConfigError(f"{problem}; use one such as constant_velocity", ["frequency"])

    def run(self, context: Context) -> None:
        estimator = mmfilter.Estimator(load_config(self.config, self.solver))
        estimator.compile()
        _Service(self, estimator, context).run()


class _Service:
    def __init__(self, node: EstimatorNode, estimator: mmfilter.Estimator, context: Context) -> None:
        from mmfilter_nodes.estimation.tracking import Tracker

        self._estimator, self._context, self._topic = estimator, context, node.topic
        self._checkpointer = Checkpointer(estimator, node.checkpoint) if node.checkpoint else None
        self._awaits_first = self._checkpointer
        self._latency = Latency()
        self._tracker = Tracker(estimator)
        self._sensors = {topic: name for name, topic in input_topics(estimator.config).items()}
        self._fixed_rate = FixedRate(estimator) if node.frequency else None
        health = self._tracker.health
        context.report(self._tracker.counters)
        context.report(health.sensors, "sensors")
        context.report(self._latency.report, "latency")
        if checkpointer := self._checkpointer:
            context.report(checkpointer.counters.copy)
            context.report(checkpointer.status, "checkpoint")
            context.every(node.checkpoint_period, checkpointer.save)
        if node.frequency:
            context.every(1 / node.frequency, self._tick)
        if health.has_timeouts:
            context.every(TIMEOUT_CHECK_SECONDS, lambda: health.check_timeouts(time.monotonic()))

    def run(self) -> None:
        try:
            self._context.receive(self._handle)
            if self._checkpointer:  # only here, as an exception may have come in the middle of a step
                self._checkpointer.save()
        finally:
            if self._checkpointer:
                self._checkpointer.close()
        if self._fixed_rate and self._fixed_rate.unpublished:
            self._tick()

    def _handle(self, topic: str, body: Body) -> None:
        if topic == REQUEST_TOPIC:
            self._serve(body)
            return
        started, measurement = time.perf_counter(), Measurement.from_body(body)
        for estimate in self._tracker.step(self._sensors[topic], measurement):
            if self._awaits_first:
                self._awaits_first.on_first_estimate(estimate["stamp"])
                self._awaits_first = None
            if self._fixed_rate:
                self._fixed_rate.record(estimate, time.monotonic())
            else:
                self._context.publish(self._topic, estimate)
        self._latency.record(started, measurement.stamp)

    def _tick(self) -> None:
        if self._fixed_rate and (estimate := self._fixed_rate.tick(time.monotonic())):
            self._context.publish(self._topic, estimate)

    def _serve(self, request: Body) -> None:
        context = self._context
        if request.get("node") not in (None, context.name):
            return
        reply = answer(self._estimator, context.name, request)
        if reply["ok"]:
            context.log.info("carried out a %s request", request["request"])
            self._tracker.health.forget_outliers()
            if self._checkpointer:  # a respawn must not bring back the state that was just discarded
                self._checkpointer.save()
                self._awaits_first = None
            if self._fixed_rate:
                keeps_clock = request["request"] == "set_state" and request.get("stamp") is None
                if keeps_clock:
                    self._fixed_rate.unpublished = None
                else:
                    self._fixed_rate.restart(self._estimator.time, time.monotonic())
        context.publish(REPLY_TOPIC, reply)
