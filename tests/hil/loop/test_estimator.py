import json

import numpy as np
import pytest

from qnnobs import Observer, Policy
from qnnobs.hil.link.link import Sample
from qnnobs.hil.loop.estimator import Estimator
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.prior import Prior
from tests.support import pendulum, shaft, swinging, tanks

PRIOR = Prior([3, 2], [[2, 1], [1, 1]], [1e-4])


def sample(u, y, restarted=False):
    return Sample(time=0.0, u=u, y=y, restarted=restarted)


def test_only_equations_start_from_the_prior():
    linear = Estimator(Policy(pendulum(), [0, 1], prior=PRIOR))
    linear.step(sample([0.0], [0.5]))
    assert linear.before == pytest.approx([0, 0.5])

    policy, first = Policy(tanks(), [0.5, 1], prior=PRIOR), sample([0.1], [0.6])
    estimator, observer = Estimator(policy), Observer(policy)
    observer.start(first.y, first.u)
    expected = 0.6 - np.tanh(observer.x[1] / 4) - 0.001
    assert estimator.step(first) == pytest.approx(observer.step(first.u, first.y))
    assert estimator.error(first) == pytest.approx([expected])


def test_errors_go_the_short_way_and_rejections_outlast_a_restart():
    estimator, errors = Estimator(Policy(shaft(360), [0.1, 5], gate=Gate([20], 3))), []
    for k in range(2000):
        false = k in (500, 1500)
        reading = sample([], [(0.5 * k + 100 * false) % 360], restarted=k == 1000)
        estimator.step(reading)
        errors += estimator.error(reading)
    assert np.flatnonzero(np.isnan(errors)).tolist() == [500, 1500]
    assert np.nanmax(np.abs(errors)) < 5
    assert estimator.rejected.tolist() == [2]


def test_the_summary_counts_rejections(cli, tmp_path):
    Policy(swinging(0.1), [-0.2, 0.8], gate=Gate([0.3], 2)).save(policy := tmp_path / "p.json")
    facts = json.loads(cli("hil", policy, "--port", "sim://pendulum", "--json").out)
    assert 2 <= facts["rejected"]["gyro"] < 50  # it starts two radians out
    assert facts["output_error"]["gyro"] < 0.3
    assert "gyro rejected" in cli("hil", policy, "--port", "sim://pendulum").out
