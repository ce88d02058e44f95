"""The simulated pendulum's cost under the paper's weights, over the closed form's."""

import numpy as np

import qnnobs
from qnnobs.hil.simulation.plants import Rig, Scenario, simulate

MODEL = qnnobs.Model(
    [[0, 1], [-10, -0.1]], [0, 1], [0, 1], dt=0.1, continuous=True, Q=10, R=1, gamma=0.6
)


def swings(count, noise, seed):
    """Free swings of 300 samples, released from between 2.5 and 3 rad."""
    angles = np.random.default_rng(seed).uniform(2.5, 3, count)
    scenarios = [
        Scenario(angle=a, input="none", noise=noise, seed=100 * seed + i)
        for i, a in enumerate(angles)
    ]
    return [qnnobs.Log(*simulate(Rig(scenario), 300)[:2]) for scenario in scenarios]


def mean_cost(policy, logs, skip=20):
    """The mean of e'Qe + w'Rw, from the estimates alone, after the first `skip` rows."""
    costs = []
    for log in logs:
        x = qnnobs.Observer(policy).run(log.u, log.y)
        w = x[1:] - x[:-1] @ MODEL.A.T - log.u[:-1] @ MODEL.B.T
        costs.append((10 * (log.y[:-1, 0] - x[:-1, 1]) ** 2 + np.sum(w**2, axis=1))[skip:])
    return np.mean(costs)


def cost_ratio(method, noise, seed=0):
    policy = qnnobs.train(MODEL, swings(4, noise, seed), method=method).policy
    unseen = swings(6, noise, seed + 50)
    return mean_cost(policy, unseen) / mean_cost(
        qnnobs.Policy(MODEL, qnnobs.closed_form(MODEL).K), unseen
    )
