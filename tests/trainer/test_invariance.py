"""What a trained observer must not depend on, on seeded rigs with matrices and with equations."""

import numpy as np
import pytest

from benchmarks import mobile_rigs
from benchmarks.families import FAMILIES, logs_of
from qnnobs import Log, Model, train
from qnnobs.trainer.kalman.tuner import tuned
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.replay import dataset
from tests.support import current_estimates, pendulum, rms, swing

pytestmark = pytest.mark.usefixtures("interpreted")
RATES = mobile_rigs.ROBOT | {"heading": "scale*w"}


def restated_matrices(model, states, outputs, x, y):
    A, B, C = model.A * x[:, None] / x, model.B * x[:, None], model.C * y[:, None] / x
    return Model(A[np.ix_(states, states)], B[states], C[np.ix_(outputs, states)], dt=model.dt)


def restated_robot(model, states, outputs, x, y):
    """Its heading stays in radians."""
    x[2], names = 1, list(RATES)
    rates = {names[i]: f"{x[i]}*{RATES[names[i]]}" for i in states}
    sensors = {f"y{i}": f"{y[i]}*{names[i]}/{x[i]}" for i in outputs}
    settings = {"parameters": {"scale": 1}, "wrap": model.wrap, "u0": model.u0}
    return Model(
        dt=model.dt, inputs=model.inputs, derivatives=rates, measurements=sensors, **settings
    )


@pytest.mark.parametrize(
    ("family", "seed", "references", "restated"),
    [
        ("wrong matrices", 509, "none", restated_matrices),
        ("slipping robot", 500, "none", restated_robot),
        ("slipping robot", 501, "full", restated_robot),
    ],
)
def test_order_units_and_the_last_bit_change_nothing(family, seed, references, restated):
    trial, rng = FAMILIES[family](seed), np.random.default_rng(seed)
    (log,), n, p = logs_of(trial, references), trial.model.n, trial.model.p

    def estimates(changed=False, swapped=False):
        states, outputs = np.roll(np.arange(n), changed), np.roll(np.arange(p), swapped)
        x, y = (rng.choice([57.3, 1000, 0.001], size) ** changed for size in (n, p))
        model = restated(trial.model, states, outputs, x, y)
        readings = (np.nextafter(log.y, np.inf) if changed else log.y)[:1200] * y
        truth = {k: x[trial.model.states.index(k)] * v[:1200] for k, v in log.references.items()}
        policy = train(model, Log(log.u[:1200], readings[:, outputs], truth)).policy
        found = current_estimates(policy, Log(trial.test.u, (trial.test.y * y)[:, outputs]))
        return found[trial.settle :, np.argsort(states)] / x

    def distance(other):
        return rms((first - other + np.pi) % (2 * np.pi) - np.pi)

    first = estimates()
    error = distance(trial.test.x[trial.settle :, :n])
    np.testing.assert_array_less(distance(estimates(changed=True)), 0.002 * error)
    # The filter takes the outputs in turn, so their order decides which innovation seems large.
    np.testing.assert_array_less(distance(estimates(swapped=True)), 0.05 * error)


def test_the_order_of_the_logs_changes_no_byte(tmp_path):
    logs = [swing(300, references=["angle"]), swing(1500, seed=1), swing(1500, seed=2)]
    for name, given in (("a", logs), ("b", logs[::-1])):
        train(pendulum(), given, max_rows=1000).policy.save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_excerpts_keep_the_references_and_what_was_held_out():
    model, logs = pendulum(), [swing(9000), swing(400, references=["angle"], seed=1)]
    data = dataset.build(model, load_all(logs, model))
    part = dataset.shortened(data, 2000)
    assert np.isfinite(part.references).sum() == 400 and len(part.scored) < 3000
    assert not np.isin(part.signals.y[part.fitted], data.signals.y[data.held_out]).any()


def test_nothing_is_tuned_to_the_held_out_rows():
    model = pendulum()
    data = dataset.build(model, load_all(swing(references=["angle"]), model))
    with np.errstate(all="ignore"):
        sound = tuned(model, data, None).filter
        data.references[data.held_out] += 1
        spoilt = tuned(model, data, None).filter
    np.testing.assert_equal((sound.variances, sound.model.A), (spoilt.variances, spoilt.model.A))
