"""`mmfilter fit`: logs in, an estimator file with learnt noise settings out."""

from __future__ import annotations

import io
import logging
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

import mmfilter
from mmfilter import Array, ConfigError, Estimator, EstimatorConfig, Fit, MeasurementError, Plugin
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.estimation.estimator_file import load_config
from mmfilter_nodes.evaluation.scoring import Truth, aligned
from mmfilter_nodes.logs.outputs import atomic_write
from mmfilter_nodes.logs.sources import LogSource, open_logs
from mmfilter_nodes.offline.run import compile_interruptibly, refuse_to_overwrite
from mmfilter_nodes.offline.segments import Segment, Segmenter

DIGITS = 4
_LINE_WIDTH = 120
_SHORT = 80
"""A mapping that takes fewer characters than this goes on one line."""

logger = logging.getLogger("mmfilter.nodes")


def fit_logs(
    estimator_file: Path,
    logs: Sequence[str],
    *,
    output: Path,
    truth: Path | None,
    fixed: Sequence[str],
    time_column: str | None,
) -> None:
    sources = [LogSource.parse(argument) for argument in logs]
    refuse_to_overwrite(output, "-o", [estimator_file, *(source.path for source in sources), truth])
    config, settings = load_config(estimator_file), _unshared(mmfilter.read_yaml(estimator_file))
    reference = Truth(truth, config, time_column) if truth else None
    # Opened first, so that a place that cannot be written is found before the search and not after it.
    with atomic_write(output) as partial, partial.open("w", encoding="utf-8") as file:
        log = _longest_segment(config, sources, time_column)
        true_values = _true_values(reference, log.times) if reference else None
        try:
            found = mmfilter.fit(Estimator(config), **log.arguments(), truth=true_values, fixed=fixed)
        except ConfigError as error:
            if error.key == ("fixed",):
                raise ConfigError(error.problem, ["--fix"]) from None
            raise
        except MeasurementError as error:
            problem = str(error).removeprefix("ys: ")
            raise FileError(f"{truth if problem.startswith('truth') else ', '.join(logs)}: {problem}") from None
        changes = list(_apply(found, config, settings))
        EstimatorConfig.load(settings)
        method = "against a truth" if truth else "by likelihood"
        remarks = [f"Noise settings fitted to {len(log)} measurements, {method}.", *found.warnings]
        file.write(_as_yaml({"version": 1, **settings}, remarks))

    print(f"Fitted to {len(log)} measurements, {method}, and written to {output}")
    print(*aligned([("setting", "given", "fitted"), *changes]), sep="\n")
    if reference:
        scores = [
            (f"RMSE of {', '.join(reference.leading_states)}", "given", "fitted"),
            ("on the whole log", f"{found.before:#.4g}", f"{found.after:#.4g}"),
            ("on a quarter held out", f"{found.held_out_before:#.4g}", f"{found.held_out_after:#.4g}"),
        ]
        print("", *aligned(scores), sep="\n")
        print("The second row is of a fit to the rest alone, and is what to expect on a new log.")
    else:
        print(f"The log-likelihood rose by {found.before - found.after:.3g} for each measured value.")


def _longest_segment(config: EstimatorConfig, sources: Sequence[LogSource], time_column: str | None) -> Segment:
    estimator = Estimator(config)
    with open_logs(sources, config, time_column) as log_set:
        log_set.warn_of_missing_inputs()
        compile_interruptibly(estimator)
        segments = list(Segmenter.read(estimator, iter(log_set)))
    if not segments:
        raise FileError(f"{', '.join(str(source.path) for source in sources)}: expected measurements, and found none")
    if len(segments) > 1:
        logger.warning("the log's clock starts over; fitting to the longest of its %d passes", len(segments))
    return max(segments, key=len)


def _true_values(truth: Truth, times: Array) -> dict[str, Array]:
    """As `run --truth` scores it, a row counts only where all of the leading states are known."""
    states = truth.leading_states
    table = np.array([[known.get(state, math.nan) for state in states] for known in map(truth.at, times.tolist())])
    table[~np.isfinite(table).all(axis=1)] = math.nan
    if np.isnan(table).all():
        raise truth.no_overlap()
    return dict(zip(states, table.T, strict=True))


def _apply(found: Fit, config: EstimatorConfig, settings: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Puts the fitted values among the file's own words. Gives each one's key, old value and new value."""
    owners: list[tuple[str, Plugin, dict[str, Any], str]] = [("model", config.model, settings, "model")]
    for name, sensor in settings["sensors"].items():
        owners.append((f"sensors.{name}.noise", config.sensors[str(name)].noise, sensor, "noise"))
    for prefix, plugin, parent, place in owners:
        for name in plugin.tunable:
            if (key := f"{prefix}.{name}") in found.parameters:
                if isinstance(parent[place], str):
                    parent[place] = {"type": parent[place]}
                parent[place][type(plugin).model_fields[name].alias or name] = _tidy(found.parameters[key])
                yield key, _brief(getattr(plugin, name)), _brief(found.parameters[key])


def _tidy(value: Any) -> Any:
    numbers = np.array(value, float).squeeze()
    # Rounding could make a singular matrix indefinite.
    if numbers.ndim == 2 and (numbers != np.diag(numbers.diagonal())).any():
        return numbers.tolist()
    return np.vectorize(lambda number: float(f"{number:.{DIGITS}g}"))(numbers).tolist()


def _brief(value: Any) -> str:
    numbers = np.array(value, float).squeeze()
    shown = numbers.diagonal() if numbers.ndim == 2 else numbers.ravel()
    return "diagonal " * (numbers.ndim == 2) + ", ".join(f"{number:.{DIGITS}g}" for number in shown)


def _unshared(value: Any) -> Any:
    """A copy in which two sensors that shared one noise through a YAML alias each have their own."""
    if isinstance(value, Mapping):
        return {key: _unshared(item) for key, item in value.items()}
    return [_unshared(item) for item in value] if isinstance(value, list) else value


def _styled(value: Any, depth: int = 0) -> Any:
    """Lists of numbers and short mappings on one line each, as people write them."""
    styled: Any
    if isinstance(value, Mapping):
        styled = CommentedMap((key, _styled(item, depth + 1)) for key, item in value.items())
        is_inline = depth and len(str(value)) < _SHORT and not any(isinstance(x, Mapping) for x in value.values())
    elif isinstance(value, list):
        styled = CommentedSeq(_styled(item, depth + 1) for item in value)
        is_inline = not any(isinstance(item, (list, Mapping)) for item in value)
    else:
        return value
    if is_inline:
        styled.fa.set_flow_style()
    return styled


def _as_yaml(settings: Mapping[str, Any], remarks: Sequence[str]) -> str:
    yaml, text = YAML(), io.StringIO()
    yaml.width = _LINE_WIDTH
    yaml.indent(mapping=2, sequence=4, offset=2)
    text.writelines(f"# {line}\n" for remark in remarks for line in textwrap.wrap(remark, _LINE_WIDTH - 2))
    yaml.dump(_styled(settings), text)
    return text.getvalue()
