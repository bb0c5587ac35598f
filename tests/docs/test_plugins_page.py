"""docs/guides/plugins.md, run as its reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "guides" / "plugins.md"

USE_THE_FILE = """
from mmfilter import Estimator, installed_plugins

assert Estimator.from_config("estimator.yaml").step([3.0], time=0.0).status == "ok"
assert installed_plugins().problems == []
"""


def blocks(language):
    found = re.findall(rf"^```{language}\n(.*?)^```$", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    assert found
    return "\n\n".join(found)


def test_the_code_runs_and_its_hooks_serve_the_estimator_file(tmp_path):
    group, name, module = re.fullmatch(r'\[project\.entry-points\.(\w+)\]\n(\w+) = "(.+)"\n', blocks("toml")).groups()
    source = tmp_path / f"{module.replace('.', '/')}.py"
    source.parent.mkdir()
    source.write_text(blocks("python"))
    (tmp_path / "estimator.yaml").write_text(blocks("yaml"))
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, source], cwd=tmp_path, env=environment, check=True)

    record = tmp_path / "my_package-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: my-package\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(f"[{group}]\n{name} = {module}\n")
    subprocess.run([sys.executable, "-c", USE_THE_FILE], cwd=tmp_path, env=environment, check=True)
