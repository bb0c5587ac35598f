"""The exceptions of this package."""

from mmfilter import MMFilterError


class BusError(MMFilterError):
    """The bus cannot be started or reached."""


class FileError(MMFilterError):
    """A log cannot be read or an output cannot be written. The message names the file and the place."""


class Stopped(BaseException):
    """Unwinds a node that was told to stop. It is not an `Exception`, so that `except Exception` lets it through."""
