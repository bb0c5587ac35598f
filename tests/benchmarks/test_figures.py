"""mmfilter against the figures of an independent prototype, which drew other random numbers.

The prototype had 30 runs of experiment 1 and 200 of experiment 2. Each tolerance is about three standard
errors of the difference between its mean and the one here.
"""

import re

import numpy as np
import pytest

from benchmarks import paper, road, robustness
from benchmarks.contenders import BY_NAME, constrained, ours, projected, true_noise
from benchmarks.scenarios import circular_road, rotation
from benchmarks.scoring import POSITION, VELOCITY, score
from benchmarks.tables import fill_in


@pytest.fixture(scope="module")
def outliers():
    return rotation()


@pytest.mark.parametrize(
    ("rule", "squared_scale", "rmse", "anees"),
    [
        ("adaptive", 1.09, 0.585, 0.67),
        ("adaptive", 1.09 / 3, 0.480, 0.84),
        ("adaptive", 0.1, 0.432, 1.53),
        ("moments", 1.09 / 3, 0.459, 0.53),
        ("moments", 0.1, 0.439, 0.88),
    ],
)
def test_experiment_1_with_either_surrogate(outliers, rule, squared_scale, rmse, anees):
    log, smooth = (
        score(ours(outliers, squared_scale, covariance=rule, surrogate=name), outliers) for name in ("log", "smooth")
    )
    assert log.rmse().mean() == pytest.approx(rmse, rel=0.022)
    assert log.anees == pytest.approx(anees, rel=0.045)
    assert np.abs(log.rmse() - smooth.rmse()).max() < 0.005


@pytest.mark.slow
def test_experiment_1_lies_between_kalman_and_the_limit(outliers):
    assert score(BY_NAME["Kalman"].build(outliers, 1.09), outliers).rmse().mean() == pytest.approx(0.763, rel=0.03)
    fewer = rotation(runs=30)
    limit = score(true_noise(fewer, count=2000), fewer)
    assert limit.rmse().mean() == pytest.approx(0.424, rel=0.025)
    assert limit.anees == pytest.approx(1.0, abs=0.06)


@pytest.mark.parametrize(
    ("contender", "position", "velocity"),
    [
        (BY_NAME["mmfilter, adaptive"], 1.34, 1.11),
        (projected(BY_NAME["mmfilter, adaptive"]), 0.77, 1.01),
        (constrained(BY_NAME["mmfilter, adaptive"]), 0.55, 0.58),
        (BY_NAME["mmfilter"], 1.13, 0.99),
        (projected(BY_NAME["mmfilter"]), 0.66, 0.72),
        (constrained(BY_NAME["mmfilter"]), 0.59, 0.55),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_experiment_2(contender, position, velocity):
    scenario = circular_road(runs=1000)
    result = score(contender.build(scenario, 1.09 / 3), scenario)
    for part, expected in ((POSITION, position), (VELOCITY, velocity)):
        errors = result.rmse(part)
        assert errors.mean() == pytest.approx(expected, abs=3 * errors.std() * (1 / 200 + 1 / 1000) ** 0.5)


@pytest.mark.slow
def test_the_experiments_make_every_table_and_picture_of_the_page(tmp_path):
    tables = robustness.run(tmp_path, runs=2, steps=20) | road.run(tmp_path, runs=1)
    page = paper.PAGE.read_text(encoding="utf-8")
    refilled = fill_in(page, tables)
    assert all(refilled.count(table) == 1 for table in tables.values())
    first_cells = re.compile(r"^\| ([^|]+) \|", re.MULTILINE)
    assert first_cells.findall(refilled) == first_cells.findall(page)
    pictures = set(re.findall(r"\]\(\.\./images/(.+?)\)", page))
    assert {file.name for file in tmp_path.iterdir()} == pictures
    assert all((paper.PAGE.parents[1] / "images" / name).stat().st_size < 150_000 for name in pictures)
