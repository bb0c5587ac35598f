"""Expands `$(var x)`, `$(env X)` and `$(dirname)` in a launch file. Their results are not expanded again."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmfilter import ConfigError, unknown_name

_FORMS = {"var": "$(var NAME)", "env": "$(env NAME) or $(env NAME DEFAULT)", "dirname": "$(dirname)"}


@dataclass(frozen=True)
class Scope:
    """The file and the arguments that substitutions refer to at one place in a launch file."""

    file: Path
    variables: dict[str, Any]

    def expand(self, value: Any) -> Any:
        """Returns the value with the substitutions made in every string within it."""
        if isinstance(value, str):
            return self._expand_text(value)
        if isinstance(value, Mapping):
            return {key: self._expand_under(key, item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._expand_under(index, item) for index, item in enumerate(value)]
        return value

    def _expand_under(self, key: Any, value: Any) -> Any:
        try:
            return self.expand(value)
        except ConfigError as error:
            raise error.under(key) from None

    def _expand_text(self, text: str) -> Any:
        """Expands one string. Substitutions may be nested, so `levels` has the parts read so far at each depth."""
        levels: list[list[Any]] = [[]]
        for token in filter(None, re.split(r"(\$\(|\))", text)):
            if token == "$(":
                levels.append([])
            elif token == ")" and len(levels) > 1:
                inner = _join(levels.pop())
                levels[-1].append(self._look_up(inner))
            else:
                levels[-1].append(token)
        if len(levels) > 1:
            raise ConfigError(f"a $( is never closed in {text!r}")
        # A substitution that stands alone keeps its type, so a default can be a list or a number.
        return levels[0][0] if len(levels[0]) == 1 else _join(levels[0])

    def _look_up(self, inner: str) -> Any:
        """Returns the value of one substitution, given the text between its brackets."""
        kind, *words = inner.split(maxsplit=2) or [""]
        if kind == "dirname" and not words:
            return str(self.file.absolute().parent)
        if kind == "var" and len(words) == 1:
            if words[0] not in self.variables:
                raise ConfigError(unknown_name("argument", words[0], self.variables))
            return self.variables[words[0]]
        if kind == "env" and words:
            if words[0] not in os.environ and len(words) == 1:
                raise ConfigError(f"the environment variable {words[0]} is not set")
            default = words[-1]
            quoted = len(default) > 1 and default[0] == default[-1] and default[0] in "'\""
            return os.environ.get(words[0], default[1:-1] if quoted else default)
        if kind in _FORMS:
            raise ConfigError(f"expected {_FORMS[kind]}, got $({inner})")
        raise ConfigError(unknown_name("substitution", kind, _FORMS))


def _join(parts: list[Any]) -> str:
    return "".join(str(part).lower() if isinstance(part, bool) else str(part) for part in parts)
