"""Expands `$(var x)`, `$(env X)` and `$(dirname)` in a launch file. Their results are not expanded again."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmfilter import ConfigError, unknown_name

_FORMS = {"var": "$(var NAME)", "env": "$(env NAME) or $(env NAME DEFAULT)", "dirname": "$(dirname)"}
MAX_VALUES = 250_000
MAX_CHARACTERS = 10_000_000
MAX_DEPTH = 64


class Budget:
    """Limits what all the entries of one launch expand to, since a few substitutions can stand for gigabytes."""

    def __init__(self) -> None:
        self._values = self._characters = 0

    def spend(self, values: int, characters: int = 0) -> None:
        self._values += values
        self._characters += characters
        if self._values > MAX_VALUES or self._characters > MAX_CHARACTERS:
            limit = f"{MAX_VALUES} values" if self._values > MAX_VALUES else f"{MAX_CHARACTERS} characters"
            raise ConfigError(f"substitutions, aliases and includes expand to more than the limit of {limit}")

    def spend_on(self, value: Any) -> None:
        """Counts a value with all that it holds. A part that it holds twice counts twice."""
        level = [value]
        self.spend(1)
        for _ in range(MAX_DEPTH):
            inner: list[Any] = []
            for item in level:
                if isinstance(item, (str, bytes)):
                    self.spend(0, len(item))
                elif isinstance(item, (dict, list, tuple, set)):
                    parts = [*item, *item.values()] if isinstance(item, dict) else item
                    self.spend(len(parts))
                    inner += parts
            if not (level := inner):
                return
        raise ConfigError(f"substitutions nest lists and maps deeper than the limit of {MAX_DEPTH} levels")


@dataclass(frozen=True)
class Scope:
    """The file and the arguments that substitutions refer to at one place in a launch file."""

    file: Path
    variables: dict[str, Any]
    budget: Budget

    def expand(self, value: Any) -> Any:
        """Returns the value with the substitutions made in every string within it."""
        self.budget.spend_on(value)
        return self._expand(value)

    def _expand(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._expand_text(value) if "$(" in value else value
        if isinstance(value, dict):
            return {key: self._expand_under(key, item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._expand_under(index, item) for index, item in enumerate(value)]
        return value

    def _expand_under(self, key: Any, value: Any) -> Any:
        try:
            return self._expand(value)
        except ConfigError as error:
            raise error.under(key) from None

    def _expand_text(self, text: str) -> Any:
        """Expands one string. Substitutions may be nested, so `levels` has the parts read so far at each depth."""
        levels: list[list[Any]] = [[]]
        self.budget.spend(text.count("$(") + text.count(")"))
        for token in filter(None, re.split(r"(\$\(|\))", text)):
            if token == "$(":
                levels.append([])
            elif token == ")" and len(levels) > 1:
                value = self._look_up(_join(levels.pop()))
                self.budget.spend_on(value)
                levels[-1].append(value)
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
