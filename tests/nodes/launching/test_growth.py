"""A small launch file that would expand without bounds is refused."""

import subprocess
import sys

import pytest

from mmfilter import ConfigError
from mmfilter_nodes.batch.grid import read_grid
from mmfilter_nodes.launching import launch_file

NODE = "node: {type: simulator}"


def chain(form, length, first="xx"):
    """Returns arguments a0 to aN, each made from the one before, which stands for the @ in `form`."""
    later = [f"arg: {{name: a{n + 1}, default: {form.replace('@', f'$(var a{n})')}}}" for n in range(length)]
    return [f"arg: {{name: a0, default: {first}}}", *later]


def fan_out(leaf):
    """Returns files that include the last one 10^6 times, each time in another namespace."""
    files = {
        f"f{level}": [f"include: {{file: f{level + 1}.yaml, namespace: n{n}}}" for n in range(10)] for level in range(6)
    }
    return files | {"f6": leaf}


ALIASES = ", ".join(f"&l{n + 1} [{', '.join([f'*l{n}'] * 10)}]" for n in range(5))
CASES = {
    "text": ({"f0": [*chain("'@@'", 30), NODE]}, "10000000 characters"),
    "lists": ({"f0": [*chain("[@, @]", 30), "node: {type: simulator, name: x$(var a30)}"]}, "250000 values"),
    "nesting": ({"f0": [*chain("[" * 20 + "@" + "]" * 20, 60), NODE]}, "64 levels"),
    "aliases": ({"f0": [f"arg: {{name: a, default: [&l0 {'x' * 5000}, {ALIASES}]}}", NODE]}, "characters"),
    "includes": (fan_out(["arg: {name: a, default: 1}"]), "10000 entries"),
    "nodes": (fan_out([NODE]), "500 nodes"),
    "namespace": ({"f0": [*chain("'@@'", 10), "node: {type: simulator, namespace: $(var a10)}"]}, "255 characters"),
}


def write(folder, files):
    for name, entries in files.items():
        (folder / f"{name}.yaml").write_text("launch:\n" + "".join(f"  - {entry}\n" for entry in entries))
    return folder / "f0.yaml"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_each_is_refused_under_a_cap_on_memory(tmp_path):
    program = """
import pathlib, resource, sys
from mmfilter_nodes.launching.launch_file import load
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
for file in sys.argv[1:]:
    try:
        load(pathlib.Path(file), {})
    except ValueError as error:
        print(error)
"""
    for name in CASES:
        (tmp_path / name).mkdir()
    files = [write(tmp_path / name, files) for name, (files, _) in CASES.items()]
    lines = subprocess.check_output([sys.executable, "-c", program, *files], text=True).splitlines()
    for line, (_, limit) in zip(lines, CASES.values(), strict=True):
        assert ".yaml: " in line
        assert "the limit of" in line
        assert line.count(limit) == 1


def test_a_file_is_parsed_once_and_no_node_is_built_before_the_refusal(tmp_path, monkeypatch):
    parsed, read_yaml = [], launch_file.read_yaml
    monkeypatch.setattr(launch_file, "read_yaml", lambda file: parsed.append(file) or read_yaml(file))
    with pytest.raises(ConfigError, match="500 nodes"):
        launch_file.load(write(tmp_path, fan_out(["node: {type: unknown}"])), {})
    assert len(parsed) == 7


@pytest.mark.parametrize(
    ("values", "limit"),
    [(f"&l0 {'x' * 200}, {ALIASES}", "10000000 characters"), ("[" * 600 + "]" * 600, "32 levels")],
    ids=["aliases", "nesting"],
)
def test_the_values_of_a_batch_have_the_limits_of_a_file(shipped, values, limit):
    with pytest.raises(ConfigError, match=f"--set model.x=.*the limit of {limit}"):
        read_grid(shipped / "road.yaml", [f"model.x={values}"])


def test_a_fleet_is_well_within_the_limits(tmp_path):
    fleet = [f"include: {{file: f1.yaml, namespace: robot{n}}}" for n in range(100)]
    assert len(launch_file.load(write(tmp_path, {"f0": fleet, "f1": [*chain("'@/'", 30), NODE]}), {})) == 100
