"""The exceptions that mmfilter raises."""

from __future__ import annotations

import contextlib
import difflib
import os
from collections.abc import Iterable, Iterator, Sequence


class MMFilterError(Exception):
    """The base of every error that mmfilter raises."""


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
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key)
        parts = (os.fspath(self.file or ""), path.removeprefix("."), self.problem)
        return ": ".join(part for part in parts if part)


class MeasurementError(MMFilterError, ValueError):
    """A measurement cannot be used. The estimator is as it was before."""


class PluginError(MMFilterError):
    """A plugin misbehaved; the message names it. The estimator is as it was before."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Returns a message for a name that does not exist, which suggests the nearest one that does."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    if not by_folded:
        return f"unknown {what} {name!r}; none is expected here"
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f"did you mean {by_folded[nearest[0]]!r}? Known" if nearest else "known"
    return f"unknown {what} {name!r}; {hint}: {', '.join(by_folded.values())}"


@contextlib.contextmanager
def blaming(plugin: str, *key: str | int) -> Iterator[None]:
    """Turns what a plugin's code raises into a `PluginError` that names it. A `ConfigError` gets `key` put in front."""
    try:
        yield
    except ConfigError as error:
        raise error.under(*key) from None
    except MMFilterError:
        raise
    except Exception as error:
        raise PluginError(f"{plugin} raised {error!r}") from error
