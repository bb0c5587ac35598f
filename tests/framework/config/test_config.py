"""Estimator files: what is taken, and how the rest is refused."""

import re

import pytest

from mmfilter import ConfigError, EstimatorConfig, read_yaml

FILE = """\
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 1e-3}  # Straße
initial: {mean: [0, 100, 4, 0.1], covariance: 30}
sensors:
  gps:
    type: direct
    states: [x, y]
    columns: [east_m, north_m]
    noise: {type: student_t, scale: 0.6, dof: 3}
constraints:
  road: {type: annulus, states: [x, y], center: [0, 0], inner: 99.9, outer: 100.1}
surrogate: log
covariance: moments
solver: auto
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "road.yaml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_unicode_file_is_read_with_its_numbers_as_floats(path, encoding, line_end):
    path.write_bytes(FILE.replace("\n", line_end).encode(encoding))
    config = EstimatorConfig.load(path, solver="ipopt")
    numbers = [*config.model.acceleration_noise, *config.initial.mean, *config.initial.covariance[0]]
    assert numbers == [1e-3, 0, 100, 4, 0.1, 30]
    assert {type(number) for number in numbers} == {float}
    assert (config.states, config.solver) == (("x", "y", "vx", "vy"), "ipopt")


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("solver:", "solvr:", "solvr: unknown key 'solvr'; did you mean 'solver'?"),
        ("auto", "ipot", "solver: unknown value 'ipot'; did you mean 'ipopt'?"),
        (
            "student_t",
            "student",
            "sensors.gps.noise.type: unknown noise type 'student'; did you mean 'student_t'?",
        ),
        ("scale:", "scal:", "sensors.gps.noise.scal: unknown key 'scal'; did you mean 'scale'?"),
        ("scale: 0.6", "scale: -1", "sensors.gps.noise.scale: expected numbers above zero"),
        ("scale: 0.6", "scale: true", "sensors.gps.noise.scale[0]: expected a number, got true"),
        (
            "dof: 3",
            "dof: [3, 3, 3]",
            "sensors.gps.noise.dof: expected one number, or one for each channel (2)",
        ),
        ("    states: [x, y]", "    states: [x, vz]", "sensors.gps.states: unknown state 'vz'; did you mean"),
        ("[east_m, north_m]", "[east_m]", "sensors.gps.columns: expected one for each channel (2), got 1"),
        ("4, 0.1]", "4]", "initial.mean: expected 4 values, for x, y, vx, vy; got 3"),
        ("4, 0.1]", "4, .nan]", "initial.mean[3]: expected a finite number"),
        (
            "30}",
            "[1, 2, 3]}",
            "initial.covariance: expected a number, a diagonal of 4 or a 4 by 4 matrix, got 3",
        ),
        ("30}", "-1}", "initial.covariance: expected a covariance, got the variance -1"),
        (
            "30}",
            "[[1,2,0,0],[2,1,0,0],[0,0,1,0],[0,0,0,1]]}",
            "initial.covariance: expected a covariance, but the",
        ),
        ("30}", "[[1,0.5,0,0],[0,1,0,0],[0,0,1,0],[0,0,0,1]]}", "the matrix is not symmetric"),
        (", outer: 100.1", "", "constraints.road.outer: this key is required"),
        ("inner: 99.9", "inner: 101", "constraints.road.inner: expected at most outer"),
        ("axes: [x, y]", "axes: [x, vx]", "model: 'vx' occurs twice"),
        ("surrogate: log", "solver: native", "line 13, column 1: found duplicate key"),
        ("    type: direct", "\ttype: direct", "YAML takes spaces, not tabs"),
        ("type: direct", "type:\xa0direct", "has a no-break space after a colon"),
        ("log", "!!python/object/apply:os.getcwd []", "could not determine a constructor"),
    ],
)
def test_a_mistake_is_refused_with_file_key_and_remedy(path, right, wrong, words):
    assert right in FILE
    path.write_text(FILE.replace(right, wrong), encoding="utf-8")
    with pytest.raises(ConfigError, match=f"^{re.escape(str(path))}: .*{re.escape(words)}"):
        EstimatorConfig.load(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "expected a mapping"),
        (FILE.replace("# ", "\nname: ", 1).encode("cp1252"), "line 2: byte 0xdf is not utf-8"),
        (b"#" * (2 << 20), "larger than the limit"),
        (b"[" * 100 + b"]" * 100, "nested deeper than the limit"),
        (b"a: &a [*a]", "contains itself"),
        (
            b"a0: &a0 [1]\n" + b"".join(b"a%d: &a%d [*a%d, *a%d]\n" % (i + 1, i + 1, i, i) for i in range(40)),
            "expand",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_estimator_file_is_refused(path, content, words):
    path.write_bytes(content)
    with pytest.raises(ConfigError, match=words):
        EstimatorConfig.load(path)


def test_a_missing_file_is_named(path):
    with pytest.raises(ConfigError, match=r"road\.yaml: cannot be read: No such file"):
        read_yaml(path)
