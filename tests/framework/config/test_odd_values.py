"""Odd numbers, tags and names in an estimator file."""

import pytest

from mmfilter import ConfigError, Estimator, MeasurementError, read_yaml
from scenarios import GAUSSIAN, linear


def read(text, tmp_path):
    (tmp_path / "file.yaml").write_text(f"first: 1\nkey: {text}\n")
    return read_yaml(tmp_path / "file.yaml")["key"]


@pytest.mark.parametrize("text", [".5e3", "-.5E3", "+.5e3", ".5e+3", "5.e2", "5e2", ".5e-3"])
def test_every_spelling_of_a_float(text, tmp_path):
    assert (read(text, tmp_path), read(f"'{text}'", tmp_path)) == (float(text), text)


@pytest.mark.parametrize(
    "text", ["!!bool x", "!!int x", "!!int ''", "!!float ''", "!!timestamp x", "2025-13-45", "!!set x", "9" * 5000]
)
def test_a_value_that_does_not_fit_its_tag(text, tmp_path):
    with pytest.raises(ConfigError, match=r"file\.yaml: line 2"):
        read(text, tmp_path)


@pytest.mark.parametrize("name", ["x" * 10**6, "red\x1b[31m\r"], ids=["huge", "escape code"])
@pytest.mark.parametrize(
    "change",
    [
        lambda name: {"model": {"type": name}},
        lambda name: {name: 1},
        lambda name: {"solver": name},
        lambda name: {"sensors": {name: {"type": "direct"}}},
        lambda name: {"constraints": {"c": {"type": "box", "states": [name], "lower": 0}}},
        lambda name: {"model": {"type": "random_walk", "states": [name, name], "process_noise": 1}},
        lambda name: {"model": {"type": "random_walk", "states": [name], "process_noise": 1}, "initial": {"mean": []}},
    ],
)
def test_a_message_stays_short_and_printable(change, name):
    with pytest.raises(ConfigError) as caught:
        Estimator.from_config(linear([0.0], 1.0, GAUSSIAN) | change(name))
    assert len(str(caught.value)) < 600
    assert str(caught.value).isprintable()


def test_a_huge_sensor_name_in_a_step():
    with pytest.raises(MeasurementError) as caught:
        Estimator(**linear([0.0], 1.0, GAUSSIAN)).step(1.0, sensor="x" * 10**6)
    assert len(str(caught.value)) < 200
