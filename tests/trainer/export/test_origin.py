"""Signals so far from zero that a float's steps matter."""

import re

import numpy as np
import pytest

from qnnobs import InputError, Model, Observer, QnnobsWarning, c_header, train
from tests.trainer.export.compiled import Header

TIME = np.arange(600) * 0.02
TRACK = 20 * np.sin(TIME)


def trained(folder, origin, noise=0.02, **settings):
    north = origin + TRACK + np.random.default_rng(0).normal(0, noise, len(TIME))
    np.savetxt(folder / "log.csv", np.c_[TIME, north], "%.4f", ",", header="time,north")
    names = {"states": ["position", "speed"], "outputs": ["north"]}
    model = Model([[1, 0.02], [0, 1]], None, [1, 0], dt=0.02, **names, **settings)
    return train(model, folder / "log.csv").policy


@pytest.mark.parametrize(("origin", "x0"), [(5.4e6, 0), (-5.4e6, 0), (5.4e6, 5.4e6)])
def test_map_coordinates_are_refused_in_float_only(tmp_path, origin, x0):
    policy = trained(tmp_path, origin, x0=[x0, 0])
    with pytest.raises(InputError, match=r"steps of 0.5.*'speed'.*origin under \[signals\]"):
        c_header(policy)
    assert "typedef double" in c_header(policy, type="double")


def test_the_line_that_the_refusal_gives_mends_it(tmp_path):
    with pytest.raises(InputError) as refusal:
        c_header(trained(tmp_path, 5.4e6))
    (formula,) = re.findall(r'north = "(.*?)"', str(refusal.value))
    policy = trained(tmp_path, 5.4e6, signals={"north": formula})
    found = Header(tmp_path, policy, "float").steps([], TRACK[:, None])
    np.testing.assert_allclose(found[:-1], Observer(policy).run(None, TRACK)[1:], atol=0.01)
    assert np.abs(policy.prior.mean).max() < 20


def test_a_smaller_loss_is_warned_of(tmp_path):
    with pytest.warns(QnnobsWarning, match=r"origin under \[signals\]"):
        c_header(trained(tmp_path, 6e5, noise=0.5))


def test_a_harmless_offset_passes_in_silence(tmp_path, recwarn):
    policy = trained(tmp_path, 1000)
    recwarn.clear()
    c_header(policy)
    assert not recwarn
