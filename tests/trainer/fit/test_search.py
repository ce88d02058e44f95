"""The search against scipy's, and each term's slope against its own loss."""

from types import SimpleNamespace

import control
import numpy as np
import pytest
from scipy.optimize import least_squares

from qnnobs import Model
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.fit.levenberg_marquardt import Block, Replayed, Unknowns, minimum
from qnnobs.trainer.fit.problem import replayed
from qnnobs.trainer.kalman import steady
from qnnobs.trainer.kalman.likeliest import roughly_tuned
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.loss import terms
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.loss.forecasts import ForecastError, Forecasts
from qnnobs.trainer.loss.margin import Margin
from qnnobs.trainer.loss.objective import Objective, Quadratic
from qnnobs.trainer.replay import dataset, varying
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals
from tests.support import pendulum, swing


def test_it_ends_where_scipy_does_with_a_prior_a_bound_and_a_held_entry():
    t = np.linspace(0, 3, 40)
    y = 2 * np.exp(-1.3 * t) + 0.5 + 0.01 * np.random.default_rng(0).normal(size=40)

    def errors(z):
        return y - z[0] * np.exp(-z[1] * t) - z[2]

    def quadratic(unknowns, z):
        J = np.array([errors(z + d) - errors(z) for d in 1e-7 * np.eye(3)]) / 1e-7
        return Quadratic(J @ J.T, -J @ errors(z), 0 * J @ J.T)

    def losses(points):
        return np.array([np.sum(errors([*p["decay"], p["rest"][0]]) ** 2) for p in points])

    blocks = {
        "decay": Block(1.0, 0.3),
        "rest": Block(lower=np.array([-9, 7]), upper=np.array([0.4, 7])),
    }
    start = {"decay": np.array([0.2, 4]), "rest": np.array([0.0, 7])}
    found = minimum(SimpleNamespace(losses=losses, quadratic=quadratic), start, blocks, 50, 1e-12)
    expected = least_squares(
        lambda z: [*errors(z), *0.3**0.5 * (z[:2] - 1)], [1, 1, 0], bounds=(-9, [9, 9, 0.4])
    ).x
    np.testing.assert_allclose([*found["decay"], *found["rest"]], [*expected, 7], rtol=1e-4)


def tuned():
    model, log = pendulum(), swing(1500, references=["angle"], angle=1)
    log.y[np.random.default_rng(0).random(1500) < 0.05] = np.nan
    return roughly_tuned(model, dataset.build(model, load_all(log, model)))


def test_a_variance_that_starts_too_small_to_matter_is_found(monkeypatch):
    # So silent a filter is reset again and again, and each reset is a step in the loss.
    monkeypatch.setattr("qnnobs.trainer.kalman.space._LOST", 1e30)
    space, point = tuned()
    best = minimum(space.likelihood, point, space.noise)
    silent = space.bounded(best | {name: best[name] - 12 for name in ("states", "inputs")})
    before, after, least = space.likelihood.losses(
        [silent, minimum(space.likelihood, silent, space.noise), best]
    )
    assert after < least + 0.01 < before - 1


@pytest.mark.parametrize(
    "kind", ["likelihood", "consistency", "states", "forecasts", "cost", "margin"]
)
def test_the_slope_is_the_losss(kind):
    space, point = tuned()
    data, point, replay = space.data, point | {"outputs": np.log([0.01])}, space.replays
    rows, blocks, now = data.fitted, {"outputs": Block(), "states": Block()}, replay([point]).now[0]
    term = {
        "likelihood": terms.Likelihood(data, rows),
        "consistency": terms.Consistency(data, rows, np.eye(1)),
        "states": terms.StateError(
            data, rows, data.references, np.ones(2), 1e-6, lambda f: f.variances.outputs * [1, 1]
        ),
        "forecasts": ForecastError(
            Forecasts(data, np.array([1, 5]), 500),
            space.member(point),
            now,
            np.full(2, 1e-6),
            np.zeros(1),
        ),
        "cost": terms.PapersCost(rows, Weights(np.array([[10.0]]), np.eye(2), 0.6), np.zeros(1)),
        "margin": Margin(np.ones(2), np.ones(1), 0.99),
    }[kind]
    if kind in ("cost", "margin"):
        point, blocks, dynamics = (
            {"K": np.array([-0.05, 0.3])},
            {"K": Block()},
            Dynamics.of(space.model),
        )

        def replay(points):
            return replayed([Candidate(dynamics, p["K"][:, None]) for p in points], data.signals)

    surface, unknowns = Replayed(Objective(only=(0.7, term)), replay), Unknowns(point, blocks)
    z = unknowns.start
    expected = [
        -np.diff(surface.losses([unknowns.point(z - d), unknowns.point(z + d)]))[0] / 4e-5
        for d in 1e-5 * np.eye(len(z))
    ]
    curvature, slope, _ = surface.quadratic(unknowns, z)
    np.testing.assert_allclose(slope, expected, atol=2e-3 * np.abs(expected).max())
    assert np.abs(expected).max() > 1e-3
    assert np.linalg.eigvalsh(curvature)[0] > -1e-9 * curvature.max()


def test_a_steady_gain_is_python_controls_and_scores_as_the_filter_does():
    rng = np.random.default_rng(0)
    A, B, C = 0.3 * rng.normal(size=(4, 4)), rng.normal(size=(4, 1)), rng.normal(size=(2, 4))
    model = Model(A, B, C, dt=1, x0=rng.normal(size=4), u0=1)
    noise = Variances(rng.uniform(0.1, 1, 4), np.array([0.3]), np.array([0.2, 2]), np.ones(4))
    Q = np.diag(noise.states) + 0.3 * B @ B.T
    gain = control.dlqe(A, np.eye(4), C, (Q + Q.T) / 2, np.diag(noise.outputs))[0]
    np.testing.assert_allclose(
        A @ steady.steady_gain(Dynamics.of(model), noise)[0], gain, atol=1e-9
    )

    u, y = rng.normal(size=(100, 1)), rng.normal(size=(100, 2))
    signals = Signals(u, y, np.zeros(2), np.array([0, 100]), model.x0[None])
    filters = [Varying(model, noise, values=varying.values_of(model))]
    exact = varying.run(filters, signals, "now", "e", "S")
    for ours, theirs in zip(steady.replays(filters, signals)[1:4], exact, strict=True):
        np.testing.assert_allclose(ours[:, 50:], theirs[:, 50:], atol=1e-8)


def test_the_margin_is_a_wall():
    candidate = Candidate(Dynamics.of(pendulum()), np.array([[-0.1], [0.5]]))
    charges = [
        Margin(np.ones(2), np.ones(1), share * candidate.radius).charge(candidate)
        for share in (1.1, 1.001, 0.999)
    ]
    assert charges[0] < charges[1] < charges[2] == np.inf
