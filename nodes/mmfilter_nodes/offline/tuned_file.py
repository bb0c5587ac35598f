"""Writes fitted noise settings into a copy of an estimator file, as YAML that is easy to read and edit."""

import io
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from mmfilter import EstimatorConfig, Fit, Plugin
from mmfilter_nodes.text import as_line

DIGITS = 4
_LINE_WIDTH = 120
_INLINE_WIDTH = 80
"""A mapping that takes fewer characters than this is written on one line."""


def apply_fit(result: Fit, config: EstimatorConfig, settings: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Writes the fitted values into `settings`, the file's content. Yields each one's key, old value and new value."""
    owners: list[tuple[str, Plugin, dict[str, Any], str]] = [("model", config.model, settings, "model")]
    for name, sensor in settings["sensors"].items():
        owners.append((f"sensors.{name}.noise", config.sensors[str(name)].noise, sensor, "noise"))
    for prefix, plugin, parent, place in owners:
        for name in plugin.tunable:
            if (key := f"{prefix}.{name}") in result.parameters:
                if isinstance(parent[place], str):
                    parent[place] = {"type": parent[place]}
                parent[place][type(plugin).model_fields[name].alias or name] = _rounded(result.parameters[key])
                yield key, _brief(getattr(plugin, name)), _brief(result.parameters[key])


def _rounded(value: Any) -> Any:
    """Returns a number or an array as plain data, rounded to `DIGITS` significant digits."""
    numbers = np.array(value, float).squeeze()
    # A full matrix keeps all its digits, because rounding could make a singular one indefinite.
    if numbers.ndim == 2 and (numbers != np.diag(numbers.diagonal())).any():
        return numbers.tolist()
    return np.vectorize(lambda number: float(f"{number:.{DIGITS}g}"))(numbers).tolist()


def _brief(value: Any) -> str:
    """Returns a value as short text for the printed table. Of a matrix, it shows only the diagonal."""
    numbers = np.array(value, float).squeeze()
    shown = numbers.diagonal() if numbers.ndim == 2 else numbers.ravel()
    return "diagonal " * (numbers.ndim == 2) + ", ".join(f"{number:.{DIGITS}g}" for number in shown)


def copy_without_aliases(value: Any) -> Any:
    """Returns a deep copy, so that sensors that shared their noise through a YAML alias can be tuned separately."""
    if isinstance(value, Mapping):
        return {key: copy_without_aliases(item) for key, item in value.items()}
    return [copy_without_aliases(item) for item in value] if isinstance(value, list) else value


def _styled(value: Any, depth: int = 0) -> Any:
    """Returns a copy in which lists of numbers and short mappings are marked to be written on one line each."""
    styled: Any
    if isinstance(value, Mapping):
        styled = CommentedMap((key, _styled(item, depth + 1)) for key, item in value.items())
        is_flat = not any(isinstance(item, Mapping) for item in value.values())
        is_inline = depth and is_flat and len(str(value)) < _INLINE_WIDTH
    elif isinstance(value, list):
        styled = CommentedSeq(_styled(item, depth + 1) for item in value)
        is_inline = not any(isinstance(item, (list, Mapping)) for item in value)
    else:
        return value
    if is_inline:
        styled.fa.set_flow_style()
    return styled


def as_yaml(settings: Mapping[str, Any], remarks: Sequence[str]) -> str:
    """Returns the settings as YAML, with the remarks as comments at the top."""
    yaml, text = YAML(), io.StringIO()
    yaml.width = _LINE_WIDTH
    yaml.indent(mapping=2, sequence=4, offset=2)
    text.writelines(f"# {line}\n" for remark in remarks for line in textwrap.wrap(as_line(remark), _LINE_WIDTH - 2))
    yaml.dump(_styled(settings), text)
    return text.getvalue()
