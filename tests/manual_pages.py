"""Follows a page of the manual as its reader would: saves its files, runs its commands, and checks what they print."""

import contextlib
import io
import math
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
SCRIPTS = Path(sys.executable).parent
_FENCE = re.compile(r'(?P<adjoins>(?<=```\n\n))?^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)
_DECIMAL = r"(?<![\d.])(\d+\.\d+)"
_BUS = r"MMFILTER_BUS=(tcp://\S+)"


class Block(NamedTuple):
    language: str
    title: str | None
    text: str
    output: str | None = None
    """The `text` block straight after this one, which shows what it prints."""


def read_blocks(page):
    blocks = []
    for match in _FENCE.finditer((ROOT / page).read_text(encoding="utf-8")):
        adjoins, language, title, text = match.groups()
        if language == "text" and adjoins is not None:
            blocks[-1] = blocks[-1]._replace(output=text)
        else:
            blocks.append(Block(language, title, text))
    return blocks


def is_shown(shown, printed):
    """Whether the shown lines were printed, in this order. `...` stands for any text, and spacing does not count.

    Decimals may differ by a tenth, because a fit's last digits depend on the processor.
    """
    parts = [" ".join(part.split()) for line in shown.splitlines() for part in line.split("...")]
    patterns = [_DECIMAL.join(map(re.escape, re.split(_DECIMAL, part)[::2])) for part in parts if part]
    match = re.search(".*?".join(patterns), " ".join(printed.split()))
    pairs = zip(re.findall(_DECIMAL, " ".join(parts)), match.groups(), strict=True) if match else None
    return pairs is not None and all(math.isclose(float(one), float(other), rel_tol=0.1) for one, other in pairs)


def follow(blocks, folder, scripts=None):
    """Carries out the blocks in a folder, and returns the names that their programs define.

    The programs share one namespace in this process, unless `scripts` names the `bin` of another environment.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        os.chdir(folder)
        shell, names = _Shell(scripts or SCRIPTS, stack), {"__name__": "__main__"}
        for block in blocks:
            printed = ""
            if block.title:
                Path(block.title).write_text(block.text, encoding="utf-8")
            elif block.language == "sh":
                printed = shell.run(block.text)
            elif block.language == "python" and scripts:
                printed = shell.run(f"python - <<'END'\n{block.text}END")
            elif block.language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    exec(block.text, names)
                printed = output.getvalue()
            assert block.output is None or is_shown(block.output, printed), f"{block.output}\nis not in\n{printed}"
    return names


class _Shell:
    def __init__(self, scripts, stack):
        inherited = {name: value for name, value in os.environ.items() if name not in ("MMFILTER_BUS", "PYTHONPATH")}
        self._environment = inherited | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}", "COLUMNS": "120"}
        self._stack, self._bus = stack, None

    def run(self, commands):
        """Returns what the commands print. A launch that is said to run until Ctrl-C is left running once ready."""
        if self._bus:  # the reader would paste the address that the launch printed
            commands = re.sub(_BUS, f"MMFILTER_BUS={self._bus}", commands)
        is_endless = "Ctrl-C" in commands
        process = subprocess.Popen(
            ["bash", "-ec", f"exec {commands}" if is_endless else commands],
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._stack.enter_context(process)
        self._stack.callback(_interrupt, process)
        printed = ""
        for line in process.stdout:
            printed += line
            if is_endless and re.match(r"\[launch\] +ready", line):
                self._bus = re.search(_BUS, printed)[1]
                return printed
        assert process.wait() == 0, f"{commands}\n{printed}"
        return printed


def _interrupt(process):
    if process.poll() is None:
        process.send_signal(signal.SIGINT)
        process.communicate()
