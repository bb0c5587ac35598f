"""The node type that compares tracks on the bus with the truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

import mmfilter
from mmfilter import ConfigError, Names, unknown_name
from mmfilter_nodes.bus.messages import ESTIMATE_TOPIC, Body, Measurement, Topic, input_topics, read_state
from mmfilter_nodes.console import print_lines
from mmfilter_nodes.evaluation.scoring import RAW, Rmse, Series
from mmfilter_nodes.evaluation.truth import direct_channels, position_states
from mmfilter_nodes.runtime.node import Node
from mmfilter_nodes.text import align_columns

if TYPE_CHECKING:
    from mmfilter_nodes.runtime.context import Context


class Scorer(Node):
    """When the launch ends, prints each track's RMSE at the truth's stamps, and plots them."""

    config: Path = Field(description="An estimator file, for the states, the sensor and the constraints.")
    states: Names | None = Field(
        default=None, description="Scores these, and plots them in time. By default the position, on a map."
    )
    tracks: dict[str, Topic] = Field(
        default={"mmfilter": ESTIMATE_TOPIC}, description="Topics of estimates, by their labels."
    )
    truth_topic: Topic = Field(default="/truth", description="Where the true states arrive.")
    plot: Path | None = Field(default=None, description="The picture to write or replace: .png, .svg or .pdf.")

    def subscribes(self) -> Sequence[str]:
        config = mmfilter.EstimatorConfig.load(self.config)
        return [self.truth_topic, *self._labels(config)]

    def writes(self) -> Sequence[Path]:
        return [self.plot] if self.plot else []

    def check(self) -> None:
        config = mmfilter.EstimatorConfig.load(self.config)
        for state in self.states or ():
            if state not in config.states:
                raise ConfigError(unknown_name("state", state, config.states), ["states"])
        if not self.states and len(position_states(config)) < 2:
            raise ConfigError("this key is required unless the model has two axes, or states x and y", ["states"])
        if self.plot and self.plot.suffix.casefold() not in (".png", ".svg", ".pdf"):
            raise ConfigError(f"expected a name ending in .png, .svg or .pdf, got {self.plot}", ["plot"])

    def run(self, context: Context) -> None:
        config = mmfilter.EstimatorConfig.load(self.config)
        axes, labels = self._scored_states(config), self._labels(config)
        channels = {input_topics(config)[name]: states for name, states in direct_channels(config).items()}
        seen: dict[str, dict[float, dict[str, float]]] = {topic: {} for topic in (self.truth_topic, *labels)}

        def keep(topic: str, body: Body) -> None:
            by_state: Mapping[str, float | None]
            if topic in channels:
                stamp, values, *_ = Measurement.from_body(body)
                by_state = dict(zip(channels[topic], values, strict=True))
            else:
                stamp, by_state = read_state(body)
            position = {axis: value for axis in axes if (value := by_state.get(axis)) is not None}
            if len(position) == len(axes):
                seen[topic][stamp] = position

        context.receive(keep)
        truth = seen[self.truth_topic]
        if not truth:
            context.log.warning("nothing to score: no state arrived on %s", self.truth_topic)
            return
        self._score(config, truth, {label: seen[topic] for topic, label in labels.items()})

    def _score(self, config: mmfilter.EstimatorConfig, truth: Series, tracks: Mapping[str, Series]) -> None:
        """Prints each track's error and the constraints that it breaks, and saves the plot."""
        from mmfilter_nodes.evaluation.violations import breaches

        states = self._scored_states(config)
        scores = {label: Rmse(states) for label in tracks}
        for label, track in tracks.items():
            for stamp, position in track.items():
                scores[label].add(position, truth.get(stamp, {}))
        broken = {label: breaches(config, states, track) for label, track in tracks.items()}
        rows = [
            (
                label,
                f"{rmse.value:.4f}" if self.states else f"{rmse.value:.3f} m",
                f"({rmse.count} steps)",
                ", ".join(f"{len(stamps)} break {name}" for name, stamps in broken[label].items()),
            )
            for label, rmse in scores.items()
        ]
        print_lines(f"RMSE over {', '.join(states)}" if self.states else "Position RMSE", *align_columns(rows))
        if self.plot:
            from mmfilter_nodes.evaluation.plots import plot_states, plot_tracks

            if self.states:
                plot_states(self.plot, states, truth, tracks, scores, broken)
            else:
                plot_tracks(self.plot, config, states, truth, tracks, scores)
            print_lines(f"saved {self.plot}")

    def _scored_states(self, config: mmfilter.EstimatorConfig) -> Sequence[str]:
        return self.states or position_states(config)[:2]

    def _labels(self, config: mmfilter.EstimatorConfig) -> dict[str, str]:
        """Returns a label for each topic to score: that of the first sensor to measure the states, then the tracks."""
        axes = set(self._scored_states(config))
        sensors = [name for name, states in direct_channels(config).items() if axes <= set(states)]
        raw = {input_topics(config)[name]: RAW for name in sensors[:1]}
        return raw | {topic: label for label, topic in self.tracks.items()}
