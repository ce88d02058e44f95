"""Training on what a plant file says of its sensors, and naming the key where it says nothing."""

import re
import warnings

import numpy as np
import pytest

from qnnobs import InputError, Log, Model, Policy, QnnobsWarning, evaluate, train
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.review.diagnosis.missed_wraps import check_no_output_wraps
from tests.support import current_estimates, rms

ROWS, DT, NAN = 1500, 0.02, np.nan
K = np.arange(ROWS)
SPELLS = (K > 300) & (K % 400 > 330)
pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::qnnobs.QnnobsWarning"),
]


def sled(sensor="vel", inputs=(), **settings):
    states = {"pos": "vel", "vel": "acc"} if sensor == "pos" else {"vel": "acc"}
    return Model(
        dt=DT, inputs=["acc", *inputs], derivatives=states, measurements={"y": sensor}, **settings
    )


def ride(seed, leaps=0.0):
    """A noisy accelerometer, and the true position and speed."""
    rng = np.random.default_rng(seed)
    acc = np.cos(K / 50) - 0.7 * np.cos(K / 17)
    vel = DT * (np.cumsum(acc) - acc) + leaps
    return rng, rng.normal(acc, 0.1), DT * (np.cumsum(vel + acc * DT / 2) - vel - acc * DT / 2), vel


def advised(model, log, title):
    """The line that a warning gives for a table."""
    (warning,) = [w for w in train(model, log).evaluation.warnings if f"[{title}]" in w]
    name, value = re.search(rf'(\w+) = ("[^"]*"|[\d.]+) under \[{title}\]', warning).groups()
    return {name: value.strip('"') if '"' in value else float(value)}


def error(model, make):
    """Of the last state, on a log that training did not see."""
    log, truth = make(1)
    return rms((current_estimates(train(model, make(0)[0]).policy, log)[:, -1] - truth)[150:])


def slipping(seed):
    rng, acc, _, vel = ride(seed)
    return Log(acc, rng.normal(vel + 0.6 * SPELLS, 0.02)), vel


def kicked(seed):
    rng, acc, pos, vel = ride(seed, 2.0 * (K // 290 % 2))
    return Log(acc, rng.normal(pos, 0.005)), np.where(K % 290 < 5, NAN, vel)


def clipping(seed):
    rng, acc, _, vel = ride(seed)
    return Log(acc, np.minimum(rng.normal(vel, 0.02), 0.6)), vel


@pytest.mark.parametrize(
    ("title", "make", "sensor"),
    [("faults", slipping, "vel"), ("jumps", kicked, "pos"), ("valid", clipping, "vel")],
)
def test_the_line_that_training_gives_mends_the_error(title, make, sensor):
    told = sled(sensor, **{title: advised(sled(sensor), make(0)[0], title)})
    assert error(told, make) < min(0.03, error(sled(sensor), make) / 3)


def test_poor_fixes_are_named_and_the_scale_of_their_accuracy_is_fitted():
    rng, acc, pos, _ = ride(0)
    noise = np.where(K % 2, NAN, np.where(SPELLS, 3, 0.3))
    y = pos + noise * rng.normal(size=ROWS)
    line = advised(sled("pos"), Log(acc, y), "noise")
    model = sled("pos", ["accuracy"], noise=line, parameters={"k": 1})
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        policy = train(model, Log(np.c_[acc, noise / 3], y)).policy
    assert policy.model.parameters["k"] == pytest.approx(3, rel=0.1)
    assert not [w for w in said if re.search("missing|noisier|loses", str(w.message))]

    with pytest.warns(QnnobsWarning, match="1 missing input value"):
        evaluate(policy, Log(np.c_[acc, np.where(K == 500, NAN, noise)], y))
    with pytest.warns(QnnobsWarning, match=r"\[noise\] y is not above zero at index 500"):
        train(model, Log(np.c_[acc, np.where(K == 500, -1, noise)], y))


@pytest.mark.parametrize("noise", [{"y": 0.001}, None])
def test_an_output_that_is_always_zero_trains(noise):
    def stopping(seed):
        acc = np.sin(2 * np.pi * K / 100) * (moving := K % 150 < 100)
        u = np.c_[np.random.default_rng(seed).normal(acc, 0.1), ~moving]
        return Log(u, 0 * acc), DT * (np.cumsum(acc) - acc)

    model = sled(inputs=["still"], valid={"y": "still"}, noise=noise)
    assert error(model, stopping) < 0.1 * DT * 100**0.5  # the drift of one whole move
    with pytest.raises(InputError, match=r"\[valid\] y: 'still > 1' holds for only 0"):
        train(model.replace(valid={"y": "still > 1"}), stopping(0)[0])


@pytest.mark.parametrize("gain", ["constant", "varying"])
def test_a_stated_wander_follows_a_change_that_training_never_saw(gain):
    def biased(seed):
        rng, acc, _, vel = ride(seed)
        bias = 0.2 + 0.5 * seed * (K > 500)
        return Log(acc + bias, rng.normal(vel, 0.1)), bias

    rates = {"vel": "acc - bias", "bias": 0}
    model = Model(dt=DT, inputs=["acc"], derivatives=rates, measurements={"y": "vel"})
    policy = train(model.replace(noise={"bias": 0.1}), biased(0)[0], gain=gain).policy
    log, bias = biased(1)
    assert rms((current_estimates(policy, log)[:, 1] - bias)[650:]) < 0.06
    if policy.variances:  # the sensor is not taken for worse, to undo it
        np.testing.assert_allclose(policy.variances.outputs, 0.01, rtol=0.3)
        assert policy.variances.states[1] == pytest.approx(0.01 * DT)


def test_a_length_that_strays_is_named():
    rng, turn = np.random.default_rng(0), 1 + np.sin(K / 40)
    y = rng.normal(np.sin(DT * np.cumsum(turn)) * (1 + 0.2 * np.sin(K / 200)), 0.02)
    rates = {"c": "-w*s", "s": "w*c"}
    model = Model(dt=DT, inputs=["w"], derivatives=rates, measurements={"y": "s"}, x0=[1, 0], u0=1)
    with pytest.warns(QnnobsWarning, match=r'\["c", "s"\] under \[unit_length\]'):
        train(model, Log(turn, y), gain="varying")


def test_a_network_keeps_within_bounds_and_needs_no_optional_input():
    def filling(seed):
        rng = np.random.default_rng(seed)
        flow = np.repeat(rng.uniform(-1, 1, ROWS // 25), 25)
        level = np.zeros(ROWS)
        for k in K[1:]:
            level[k] = np.clip(level[k - 1] + DT * flow[k - 1] + rng.normal(0, 0.03), 0, 1)
        y = np.where(K % 9 == 4, NAN, rng.normal(level + 0.3 * flow**2, 0.01))
        return Log(np.c_[flow, 1 + 0 * y + rng.random(ROWS)], y, {"vel": level})

    model = sled(inputs=["ok"], valid={"y": "ok > 0"}, bounds={"vel": [0, 1]})
    policy, log = (
        train(model.replace(derivatives={"vel": "acc"}), [filling(0), filling(2)]).policy,
        filling(1),
    )
    bare = Policy(policy.model, None, variances=policy.variances)
    ours, theirs = (current_estimates(each, log)[:, 0] for each in (policy, bare))
    assert policy.network and (ours.min(), ours.max()) == (0, 1)
    assert rms(ours - log.references["vel"]) < 0.9 * rms(theirs - log.references["vel"])


def test_a_landmark_that_changes_is_no_noise_and_its_empty_cells_are_not_missed():
    rng, acc, pos, _ = ride(0)
    mark = np.where(rng.random(ROWS) < 0.3, NAN, rng.choice([10, 20, 35], ROWS))
    model = sled("pos", ["mark"], u0=[0, 10]).replace(measurements={"y": "(mark - pos)^2/mark"})
    log = Log(np.c_[acc, mark], rng.normal((mark - pos) ** 2 / mark, 0.05))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = train(model, log, gain="varying").evaluation
    assert found.sensors["y"]["white_noise"] == pytest.approx(0.05, rel=0.2)
    assert not [w for w in said if "missing" in str(w.message)]


def test_a_range_is_given_in_enough_digits_to_differ():
    rng, acc, _, vel = ride(0)
    model = Model(1, 1e-6 * DT, 1, dt=DT, outputs=["lat"], x0=[52.25], noise={"lat": 1e-7})
    policy = train(model, Log(acc, 52.25 + 1e-6 * rng.normal(vel, 0.1)), gain="varying").policy
    with pytest.warns(QnnobsWarning, match=r"52\.2501\d* to 52\.2501\d+, far outside the 52\.2\d+"):
        evaluate(policy, Log(acc, 52.25015 + 1e-6 * vel))


def test_a_spell_of_noise_is_no_wrap_and_a_wrap_is_still_found():
    model, rng, k = sled(), np.random.default_rng(0), np.arange(400)
    member = Varying(model, Variances(*np.array([[1e-6], [0], [1], [1]])))

    def check(y):
        data = dataset.build(model, load_all(Log(0 * y, y), model))
        check_no_output_wraps(model, data, member)

    for _ in range(300):
        check(rng.normal(3 * np.sin(k / 40), np.where(k % 100 > 90, 4, 0.3)))
    with pytest.raises(InputError, match="jumps across its whole range"):
        check(rng.normal(k / 8, 0.1) % 18)
