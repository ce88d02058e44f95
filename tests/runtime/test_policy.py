import json

import control
import numpy as np
import pytest

from qnnobs import InputError, Policy, RunError
from qnnobs.runtime.files import atomic_writer
from tests.support import pendulum, random_policy


@pytest.mark.parametrize("sizes", [(1, 0, 1, 1), (3, 2, 2, 3)])
def test_a_policy_round_trips_exactly(tmp_path, sizes):
    saved = random_policy(0, *sizes)
    saved.save(tmp_path / "a.json")
    loaded = Policy.load(tmp_path / "a.json")
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    assert loaded.hash == saved.hash != random_policy(1, *sizes).hash
    np.testing.assert_array_equal(loaded.K, saved.K)


def test_a_luenberger_gain_is_window_one():
    model = pendulum()
    policy = Policy(model, control.place(model.A.T, model.C.T, [0.3, 0.6]).T)
    assert (policy.window, policy.spectral_radius) == (1, pytest.approx(0.6))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "format 3, newer.*Upgrade"),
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
    ],
)
def test_damaged_files(policy, change, message):
    policy.write_text(json.dumps(json.loads(policy.read_text()) | change))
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
