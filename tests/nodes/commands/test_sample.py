import numpy as np
import pytest

from mmfilter import MMFilterError
from mmfilter_nodes.commands.sample import sample


def test_the_sample_is_a_lap_with_the_noise_that_the_manual_states(tmp_path):
    sample(tmp_path / "new", seed=3)
    log, truth = (np.loadtxt(tmp_path / "new" / name, delimiter=",", skiprows=1) for name in ("drive.csv", "truth.csv"))
    assert np.array_equal(log[:, 0], np.arange(314) / 2)
    place = 100j * np.exp(-0.04j * log[:, 0])
    velocity = -0.04j * place
    assert np.allclose(truth.T, [log[:, 0], place.real, place.imag, velocity.real, velocity.imag], atol=1e-3)
    errors = np.abs(log[:, 1:] - truth[:, 1:3])
    assert np.mean(errors > 2) == pytest.approx(0.1 * 0.84, abs=0.035)  # 84% of the outliers are beyond 2 m
    assert np.sqrt(np.mean(errors[errors < 2] ** 2)) == pytest.approx(0.5, abs=0.06)


def test_it_can_be_made_again_but_replaces_nothing_else(tmp_path):
    sample(tmp_path)
    sample(tmp_path)
    with pytest.raises(MMFilterError, match=r"drive\.csv: exists and is not this sample"):
        sample(tmp_path, seed=1)
    (tmp_path / "drive.csv").unlink()
    (tmp_path / "truth.csv").write_text("mine")
    with pytest.raises(MMFilterError, match=r"truth\.csv: exists"):
        sample(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
