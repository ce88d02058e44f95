import json
from pathlib import Path

import control
import numpy as np
import pytest

from qnnobs import InputError, Log, Model, Observer, Policy, RunError, evaluate
from qnnobs.runtime.common.files import atomic_writer
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.prior import Prior
from tests.support import kalman_update, pendulum, random_policy, shaft, swinging, tanks

FROZEN = Path(__file__).parents[2] / "frozen" / "policy-2.json"
PRIOR = Prior([0, 1], [[2, 1], [1, 3]], [0.1])
M = kalman_update(pendulum())[0]


@pytest.mark.parametrize(
    ("saved", "version"),
    [
        (random_policy(0, 1, 0, 1, 1), 1),
        (random_policy(0, 3, 2, 2, 3), 1),
        (Policy(pendulum(), pendulum().A @ M, M=M, prior=PRIOR), 1),
        (Policy(pendulum(), [0, 1], gate=Gate([1], 3)), 2),
        (Policy(pendulum(signals={"gyro": "g*raw"}, constants={"g": 2}), [0, 1]), 2),
        (Policy(shaft("2*pi"), [0.1, 5]), 2),
        (Policy(tanks(), [0.5, 1], prior=PRIOR), 2),
    ],
)
def test_a_policy_round_trips_exactly(tmp_path, saved, version):
    saved.save(tmp_path / "a.json")
    loaded = Policy.load(tmp_path / "a.json")
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    assert json.loads((tmp_path / "a.json").read_text())["format"] == version
    assert loaded.hash == saved.hash
    np.testing.assert_array_equal([loaded.K, loaded.M], [saved.K, saved.M])


def test_the_hash_follows_all_that_the_observer_uses():
    K, swing = [0, 0.5], swinging()
    changes = [{}, {"integrator": ("rk4", 1)}, {"parameters": {"k": 9}}, {"x0": [0.1, 0]}]
    changes += [{"wrap": {"angle": "2*pi"}}, {"measurements": {"gyro": "1.1*rate"}}]
    extras = [{"prior": PRIOR}, {"gate": Gate([1], 3)}, {"gate": Gate([1], 4)}, {}]
    policies = [Policy(swing.replace(**change), K) for change in changes]
    policies += [Policy(pendulum(), K, **extra) for extra in extras] + [Policy(pendulum(), [0, 1])]
    assert len({policy.hash for policy in policies}) == len(policies)


def test_linear_equations_become_matrices(tmp_path):
    rates = {"angle": "rate", "rate": "-k*angle - 0.1*rate + torque"}
    model = swinging(0.1).replace(derivatives=rates, parameters={"k": 10})
    Policy(model, pendulum().A @ M, M=M).save(tmp_path / "p.json")
    document = json.loads((tmp_path / "p.json").read_text())
    assert document["format"] == 1
    np.testing.assert_allclose(document["model"]["A"], pendulum().A)


def test_with_equations_the_correction_passes_through_the_model():
    model = Model(dt=1, derivatives={"x": "sin(x)"}, measurements={"y": "x"})
    assert Policy(model, [0.9]).spectral_radius == pytest.approx(0.1 * np.e, rel=1e-3)
    with pytest.raises(InputError, match="unstable at the operating point"):
        Policy(model, [2.5])  # which would suit a predictor
    with pytest.raises(InputError, match="Leave M out"):
        Policy(model, [0.9], M=[0.9])


def test_a_format_2_file_still_opens_whole_and_computes_the_same(tmp_path):
    """Never regenerate the file or these numbers."""
    policy = Policy.load(FROZEN)
    policy.save(tmp_path / "again.json")
    then, now = (json.loads(path.read_text()) for path in (FROZEN, tmp_path / "again.json"))
    for name, slopes in then.pop("model").items():  # worked out afresh
        np.testing.assert_allclose(now["model"][name], slopes, atol=1e-14)
    assert then | {"model": now["model"]} == now
    assert policy.hash == "42ffc863182e75c9"
    assert policy.model.formulas["encoder"].of(np.array([1024.0])) == pytest.approx(np.pi / 2)

    time = np.arange(200) * 0.01
    ys = np.c_[(3 + 4 * time) % (2 * np.pi), np.full(200, 4.0)]
    ys[20, 0], ys[40:43, 1], ys[100:, 1] = 0, np.nan, 7
    ys[[106, 180], 1] = 10  # while the gate stands open after the jump, and once it has closed
    observer = Observer(policy)
    observer.start(ys[0])
    estimates = observer.run(np.sin(time), ys, current=True)
    pinned = [
        [2.9999392232, 3.9993856058],
        [-2.483481691, 4.100378542],
        [-1.5981718611, 4.4928575434],
        [1.0269359207, 7.2736702175],
        [-1.5297837433, 7.0496221612],
    ]
    np.testing.assert_allclose(estimates[[0, 20, 42, 106, 199]], pinned, rtol=0, atol=1e-9)
    assert observer.rejected.tolist() == [1, 4]


ROBOT = [3.537984808, 3.938822067, 2.356673218, -1.277120213, -6.485381293, -0.556385181]
ROBOT += [0.207275751, 0.211375877, 0.041422192]
BOTH = [-0.840030274, -2.011038812, -0.514255109, -2.76664573, 0.010288677, 0.031212135]


@pytest.mark.parametrize(
    ("name", "digest", "pinned"),
    [
        ("policy-3.json", "55891b364f7670ad", ROBOT),
        ("policy-3-both.json", "7ca0d4d0923a1616", BOTH),
    ],
)
@pytest.mark.usefixtures("interpreted")
def test_a_format_3_file_still_opens_whole_and_computes_the_same(tmp_path, name, digest, pinned):
    """Never regenerate the files or these numbers: two estimates, and the last deviation."""
    policy, rows = Policy.load(FROZEN.with_name(name)), np.arange(200)[:, None]
    policy.save(tmp_path / name)
    then, now = (json.loads((folder / name).read_text()) for folder in (FROZEN.parent, tmp_path))
    assert (then | {"model": now["model"]}, policy.hash) == (now, digest)

    us, ys = (
        np.cos(rows / 30 + range(policy.model.m)),
        3 * np.sin(rows / 40 + range(policy.model.p)),
    )
    ys[50:70], ys[120, 0] = np.nan, 99
    observer = Observer(policy)
    observer.start(ys[0])
    estimates = observer.run(us, ys, current=True)[[60, 199]].ravel()
    np.testing.assert_allclose([*estimates, *observer.deviation], pinned, rtol=0, atol=1e-7)
    assert list(evaluate(policy, Log(us, ys)).stages)[-1] == "varying"


def test_a_luenberger_gain_is_window_one():
    model = pendulum()
    policy = Policy(model, control.place(model.A.T, model.C.T, [0.3, 0.6]).T)
    assert (policy.window, policy.spectral_radius) == (1, pytest.approx(0.6))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 6}, "format 6, newer.*Upgrade"),
        ({"format": "1"}, 'no "format"'),
        ({"window": 3}, "window is 3, but K is for window 2"),
        ({"K": [[9, 9, 9, 9]] * 2}, "unstable"),
        ({"K": [[0, 0, 0]] * 2}, "K must be 2 x 1"),
        ({"K": [[0] * 1000] * 2}, "window must be"),
        ({"K": [[float("nan")] * 4] * 2}, "not finite"),
        ({"H": [[1]]}, "H must be 6 x 6"),
        ({"model": {}}, "has no 'A'"),
        ({"model": []}, "JSON object"),
        ({"states": None}, "null"),
        ({"M": [[1] * 4] * 2}, "K is not A M"),
        ({"prior": []}, "JSON object"),
        ({"prior": {"mean": [0, 0]}}, "has no 'covariance'"),
        ({"prior": PRIOR._asdict() | {"mean": [0]}}, "mean must hold 2"),
        ({"prior": PRIOR._asdict() | {"noise": [-1]}}, "impossible"),
        ({"prior": PRIOR._asdict() | {"covariance": [[1, 2], [2, 1]]}}, "impossible"),
    ],
)
def test_damaged_files(policy, change, message):
    policy.write_text(json.dumps(json.loads(policy.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Policy.load(policy)


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("gate", {"patience": 0}, "patience must be a whole number"),
        ("gate", {"patience": 2.5}, "patience must be a whole number"),
        ("gate", {"threshold": [1, 0]}, "above zero"),
        ("wrap", {"angle": 6}, "cannot wrap"),
        ("equations", {"integrator": None}, "null"),
        ("equations", {"integrator": ["euler", 1]}, "midpoint"),
        ("equations", {"derivatives": []}, "must pair names"),
        ("signals", {"encoder": "__import__('os')"}, "unknown function"),
    ],
)
def test_damaged_files_of_format_2(policy, key, change, message):
    document = json.loads(FROZEN.read_text())
    policy.write_text(json.dumps(document | {key: document[key] | change}))
    with pytest.raises(InputError, match=message):
        Policy.load(policy)


def test_a_file_cut_short(policy):
    policy.write_text(policy.read_text()[:200])
    with pytest.raises(InputError, match=r"policy\.json: line 1, column \d+: not a whole JSON"):
        Policy.load(policy)


def test_a_failed_write_leaves_the_old_file(policy):
    before = policy.read_bytes()
    with pytest.raises(RunError, match="No space"), atomic_writer(policy) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert (policy.read_bytes(), list(policy.parent.iterdir())) == (before, [policy])
