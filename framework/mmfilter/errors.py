"""The exceptions that mmfilter raises."""

from __future__ import annotations

import contextlib
import difflib
import os
from collections.abc import Iterable, Iterator, Sequence

MAX_MESSAGE, MAX_NAME, MAX_LISTED = 4000, 100, 50
"""A message has at most this many letters, a name in it this many, and a list this many names."""


class MMFilterError(Exception):
    """The base of every error that mmfilter raises."""

    def __str__(self) -> str:
        return shortened(super().__str__(), MAX_MESSAGE)


class ConfigError(MMFilterError, ValueError):
    """A setting is wrong. Reads as `file: key.path: problem`."""

    def __init__(self, problem: str, key: Sequence[str | int] = (), file: str | os.PathLike[str] | None = None) -> None:
        super().__init__(problem, tuple(key), file)
        self.problem = problem
        self.key = tuple(key)
        self.file = file

    def under(self, *key: str | int, file: str | os.PathLike[str] | None = None) -> ConfigError:
        """Returns this error with outer keys and a file put in front. One that names its file already is unchanged."""
        if self.file is not None:
            return self
        return ConfigError(self.problem, (*key, *self.key), file)

    def __str__(self) -> str:
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{as_text(part)}" for part in self.key)
        parts = (os.fspath(self.file or ""), path.removeprefix("."), self.problem)
        return shortened(": ".join(part for part in parts if part), MAX_MESSAGE)


class MeasurementError(MMFilterError, ValueError):
    """A measurement cannot be used. The estimator is as it was before."""


class PluginError(MMFilterError):
    """A plugin misbehaved; the message names it. The estimator is as it was before."""


class ReentryError(PluginError):
    """An estimator was called again from within one of its own calls."""


def shortened(text: str, limit: int = MAX_NAME) -> str:
    """Returns the text, with its middle left out if it is longer than the limit."""
    half = (limit - 5) // 2
    return text if len(text) <= limit else f"{text[:half]} ... {text[-half:]}"


def as_text(name: str) -> str:
    """Returns a user's name for a message: shortened, and with any control character spelt out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in shortened(name))


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(map(as_text, names[:MAX_LISTED])) + more


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Returns a message for a name that does not exist, which suggests the nearest one that does."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    shown = shortened(repr(name))
    if not by_folded:
        return f"unknown {what} {shown}; none is expected here"
    nearest = difflib.get_close_matches(shortened(str(name)).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f"did you mean {shortened(by_folded[nearest[0]])!r}? Known" if nearest else "known"
    return f"unknown {what} {shown}; {hint}: {listed(by_folded.values())}"


@contextlib.contextmanager
def blaming(plugin: str, *key: str | int) -> Iterator[None]:
    """Turns what a plugin's code raises into a `PluginError` that names it. A `ConfigError` gets `key` put in front."""
    try:
        yield
    except ConfigError as error:
        raise error.under(*key) from None
    except Exception as error:
        if isinstance(error, MMFilterError) and not isinstance(error, ReentryError):
            raise
        raise PluginError(f"{plugin} raised {error!r}") from error
