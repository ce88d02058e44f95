import math

import numpy as np
import pytest

from qnnobs import InputError, Model
from qnnobs.runtime.model.wrapping import shortest

TURN = 2 * math.pi


def shaft(wrap, stiffness=0, gain=1, outputs=("encoder",)):
    A, names = [[0, 1], [-stiffness, -3]], {"states": ["angle", "rate"], "outputs": outputs}
    return Model(A, [0, 1], [gain, 0], dt=1e-3, continuous=True, wrap=wrap, **names)


def arm(wrap, torque="sin(angle)", y="angle"):
    derivatives = {"angle": "rate", "rate": f"-k*{torque} - rate"}
    return Model(
        derivatives=derivatives, measurements={"y": y}, parameters={"k": 2}, dt=0.01, wrap=wrap
    )


def test_the_short_way_round():
    found = shortest(np.array([[350, 350], [-721, 1e9], [np.nan, np.inf]]), np.array([360, 0]))
    np.testing.assert_array_equal(found, [[-10, 350], [-1, 1e9], [np.nan, np.inf]])


@pytest.mark.parametrize(
    ("model", "states", "outputs"),
    [
        (lambda: shaft({"encoder": "2*pi"}, stiffness=64), [0, 0], [TURN]),
        (lambda: shaft({"angle": 360}, outputs=["angle"]), [360, 0], [360]),
        (lambda: shaft({"angle": TURN, "encoder": 65536}, gain=10430.378), [TURN, 0], [65536]),
        (lambda: shaft({"angle": 360, "encoder": 360}, gain=-7), [360, 0], [360]),
        (lambda: arm({"angle": "2*pi", "y": "2*pi"}), [TURN, 0], [TURN]),
        (lambda: arm({"angle": "2*pi"}, y="rate"), [TURN, 0], [0]),
        (lambda: arm({"angle": 360}, "sin(angle*pi/180)", "k*sin(angle*pi/180)"), [360, 0], [0]),
    ],
)
def test_what_may_wrap(model, states, outputs):
    assert (model().state_periods.tolist(), model().output_periods.tolist()) == (states, outputs)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: shaft({"angle": 1, "encoder": 1}, 1e-3), "cannot wrap.*Wrap only the output"),
        (lambda: shaft({"angle": 1}, 64, outputs=["angle"]), "under a name of its own"),
        (lambda: shaft({"rate": 1}), "rate: the state cannot wrap"),
        (lambda: shaft({"angle": 360}), r"put encoder = 360 under \[wrap\]"),
        (lambda: shaft({"angle": 360, "encoder": 360}, gain=0.5), "by 180"),
        (lambda: arm({"angle": "2*pi"}), "put y = 6.28318530718 under"),
        (lambda: arm({"angle": 6.28}, y="rate"), "changes how 'rate' moves.*exact period"),
        (lambda: arm({"angle": "pi"}, y="rate"), "changes how 'rate' moves"),
        (lambda: arm({"angle": "2*pi"}, "sin(k*angle)", "rate"), "changes how 'rate' moves"),
        (lambda: arm({"angle": TURN, "y": TURN}, y="k*angle"), r"to \[constants\]"),
        (lambda: shaft({"encodr": 1}), "Did you mean 'encoder'"),
        (lambda: shaft({"encoder": 0}), "above zero"),
        (lambda: arm({"y": "k"}), "unknown name 'k'"),
    ],
)
def test_what_may_not(model, message):
    with pytest.raises(InputError, match=message):
        model()


def test_slopes_alone_keep_only_the_wrapping_that_they_allow():
    assert arm({"angle": "2*pi", "y": "2*pi"}).linearised().wrap == {"y": "2*pi"}
    assert arm({"angle": 1, "y": 1}, "rate").linearised().wrap == {"angle": 1, "y": 1}
