"""Wrong starts on simulated pendulums. The double one has no sensor on its lower arm."""

import numpy as np
from scipy.integrate import odeint

from qnnobs import Log, Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.kalman.initial_state import prior_of
from qnnobs.trainer.kalman.wrong_starts import WrongStarts, _annealings
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.replay import dataset, varying
from qnnobs.trainer.replay.gains import Varying

DT, NOISE = 0.005, 5e-5
TIMES = DT * np.arange(2000)
DOUBLE = Model(
    dt=DT,
    definitions={
        "c": "cos(upper - lower)",
        "t1": "-sin(upper - lower)*w2^2 - 100*sin(upper)",
        "t2": "sin(upper - lower)*w1^2 - 50*sin(lower)",
    },
    derivatives={
        "upper": "w1",
        "lower": "w2",
        "w1": "(t1 - c*t2)/(2 - c^2)",
        "w2": "(2*t2 - c*t1)/(2 - c^2)",
    },
    measurements={"encoder": "upper"},
    wrap={"lower": "2*pi"},
)


def rates(x, _):
    """Two equal masses on rods, from the mass matrix."""
    s, c = np.sin(x[0] - x[1]), np.cos(x[0] - x[1])
    torques = [-s * x[3] ** 2 - 100 * np.sin(x[0]), s * x[2] ** 2 - 50 * np.sin(x[1])]
    return [*x[2:], *np.linalg.solve([[2, c], [c, 1]], torques)]


def tuned(model, x):
    """A filter with about the right noise, for an encoder on the first of the true states."""
    log, half = Log(None, np.random.default_rng(0).normal(x[:, 0], NOISE)), np.ones(model.n // 2)
    variances = Variances(
        np.r_[1e-12 * half, 1e-5 * half],
        [],
        [NOISE**2],
        np.fmax(x.var(axis=0), (model.state_periods / 4) ** 2),
        3.0,
    )
    data = dataset.build(model, load_all(log, model)).started_from(x[:1])
    member, prior = Varying(model, variances), prior_of(model, data, np.array([NOISE]), x)
    with np.errstate(all="ignore"):
        return WrongStarts(member, data, prior).with_best_rules(member), data


def test_a_single_pendulum_needs_no_annealing():
    derivatives = {"angle": "rate", "rate": "-50*sin(angle)"}
    model = Model(dt=DT, derivatives=derivatives, measurements={"encoder": "angle"})
    member, _ = tuned(model, odeint(lambda x, _: [x[1], -50 * np.sin(x[0])], [2, 0], TIMES))
    assert member.variances.annealing is None


def test_a_state_that_can_roam_is_never_started_afresh():
    derivatives = {"angle": "rate", "rate": "-tanh(rate)"}
    shaft = Model(dt=DT, derivatives=derivatives, measurements={"encoder": "angle"})
    assert not any(_annealings(shaft))
    assert any(_annealings(shaft.replace(wrap={"angle": "2*pi", "encoder": "2*pi"})))


def test_with_annealing_every_start_of_a_double_pendulum_comes_back():
    x = odeint(rates, [0.9, -0.45, 0, 0], TIMES, rtol=1e-10)
    member, data = tuned(DOUBLE, x)

    def still_lost(member):
        rows = np.arange(0, 1500, 15)
        first = x[rows] * [1, 0, 0, 0]
        (found,) = varying.started_at(member, data.signals, rows, first, 400, "now")
        return np.sum(np.abs(shortest(found[:, -1, 1] - x[rows + 399, 1], 2 * np.pi)) > 0.05)

    assert still_lost(member) == 0
    assert still_lost(member.with_variances(annealing=None)) > 3
