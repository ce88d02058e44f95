"""Refinement's model of the loss, against finite differences of the loss itself."""

import numpy as np
import pytest

import qnnobs
from qnnobs.runtime.model import plantfile
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.problem import moves_of, posed
from qnnobs.trainer.fit.refine import Neighbourhood
from qnnobs.trainer.kalman.tuning import untuned
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.loss.margin import Margin
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import smoothed
from qnnobs.trainer.replay.gains import Candidate, in_papers_form, with_memory
from tests.support import pendulum, swing


def setting(kind, folder):
    model, log = pendulum(), swing(1500, references=["angle"] * (kind != "forecasts"), angle=1)
    log.y[np.random.default_rng(0).random(1500) < 0.05] = np.nan
    free = adjustable.entries(model, np.ones(1))
    if kind == "equations":
        (folder / "plant.toml").write_text(plantfile.template("pendulum"))
        model, free = qnnobs.Model.load(folder / "plant.toml"), None
    tuning = untuned(model, dataset.build(model, load_all(log, model)))
    tuning = tuning.at(tuning.search().best(tuning.ladder())).restarted()
    data, scales = tuning.data, tuning.scales
    start = Candidate(Dynamics.of(model), with_memory(np.array([[-0.01], [0.06]]), 0.5))
    if kind == "cost":
        start, free = in_papers_form(start), None
        loss = objectives.papers_cost(data, scales, Weights(np.array([[10.0]]), np.eye(2), 0.6))
    elif kind == "forecasts":
        loss = objectives.against_logs(data, scales, 12)
    else:
        states = smoothed(tuning.filter, data.signals)
        loss = objectives.against_smoother(data, states, start, refitted=kind == "smoother")
    return posed(data, scales, loss, start, moves_of(start, data, scales)), free


@pytest.mark.parametrize("kind", ["forecasts", "smoother", "equations", "cost"])
def test_the_slope_is_the_losss(kind, tmp_path):
    problem, free = setting(kind, tmp_path)
    near = Neighbourhood(problem, problem.start, free)
    expected = [
        (
            problem.score(near.candidate(-step)).penalised
            - problem.score(near.candidate(step)).penalised
        )
        / 4e-6
        for step in 1e-6 * np.eye(len(near.to_anchor))
    ]
    curvature, slope = near.quadratic(near.to_anchor)
    np.testing.assert_allclose(slope, expected, atol=1e-3 * np.abs(expected).max())
    assert np.linalg.eigvalsh(curvature)[0] > -1e-9 * curvature.max()


def test_the_margin_is_a_wall():
    candidate = Candidate(Dynamics.of(pendulum()), np.array([[-0.1], [0.5]]))
    charges = [
        Margin(np.ones(2), np.ones(1), share * candidate.radius).charge(candidate)
        for share in (1.1, 1.001, 0.999)
    ]
    assert charges[0] < charges[1] < charges[2] == np.inf
