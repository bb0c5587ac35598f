"""Starts the processes of a launch, and describes how one ended."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence

# Python's `-m` is not used, because it would let a file in the current folder shadow a library.
_PROGRAM = "import sys; sys.path[:] = filter(None, sys.path); from {} import main; sys.exit(main())"


def start_module(
    module: str, label: str, variables: Mapping[str, str], stderr: int | None, inherited: Sequence[int] = ()
) -> subprocess.Popen[bytes]:
    """Runs a module's `main` in a new process, with pipes to its standard input and output. `label` shows in `ps`.

    The process has its own session, so the terminal's Ctrl-C reaches only the launcher, which stops things in order.
    """
    return subprocess.Popen(
        [sys.executable, "-u", "-c", _PROGRAM.format(module), label.encode()],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env={**os.environ, **variables},
        start_new_session=True,
        pass_fds=() if sys.platform == "win32" else inherited,
    )


def describe_exit(code: int) -> str:
    """Returns how a process with this return code ended, as text to follow its name."""
    return f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
