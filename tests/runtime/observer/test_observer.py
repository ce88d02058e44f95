import copy
import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import signal

from qnnobs import InputError, Observer, Policy
from qnnobs.runtime.observer.observer import rejections
from qnnobs.runtime.policy.gate import Gate
from tests.support import (
    COMMAND,
    PAPER_K,
    both_estimates,
    pendulum,
    random_policy,
    random_signals,
    recursion,
    run,
    shaft,
    swinging,
    tanks,
)

PAPER = Policy(pendulum(), PAPER_K)
SWING = Policy(swinging(), [-0.02, 0.3])


@pytest.mark.parametrize(
    "policy", [PAPER, random_policy(0, 1, 0, 1, 1), random_policy(0, 3, 2, 2, 3)]
)
def test_step_and_run_follow_the_equations(policy):
    us, ys = random_signals(policy)
    expected, observer = recursion(policy, us, ys), Observer(policy)
    np.testing.assert_allclose(
        [observer.step(*s) for s in zip(us, ys, strict=True)], expected[1:], atol=1e-12
    )
    observer.reset()
    halves = [observer.run(us[part], ys[part]) for part in (slice(77), slice(77, None))]
    np.testing.assert_allclose(np.vstack([*halves, observer.x]), expected, atol=1e-12)


@pytest.mark.parametrize("policy", [random_policy(0, 3, 2, 2, 3), SWING])
def test_run_gives_the_current_estimate(policy):
    (us, ys), observer = random_signals(policy), Observer(policy)
    now, following = both_estimates(policy, us, ys)
    np.testing.assert_allclose(observer.run(us, ys, current=True), now, atol=1e-12)
    np.testing.assert_allclose(observer.x, following[-1], atol=1e-12)


def test_a_nonlinear_sensor_that_feels_the_input_needs_it():
    with pytest.raises(InputError, match="outputs depend on its inputs"):
        Observer(Policy(tanks(), [0.5, 1.0])).update(0.3)


def test_the_rejections_of_a_log():
    ys = 100 + np.arange(500) * 1e-3
    ys[[7, 300]], ys[8] = 0, np.nan
    mask = rejections(Policy(shaft(), [0.1, 5.0], gate=Gate([0.1], 3)), None, ys)
    assert np.argwhere(mask).tolist() == [[7, 0], [300, 0]]
    assert not rejections(Policy(shaft(), [0.1, 5.0]), None, ys).any()


def test_equations_compile_before_the_first_sample():
    observer = Observer(SWING)
    with numba.core.event.install_recorder("numba:compile") as compiles:
        observer.start(1.0)
        observer.update(1.0)
        observer.predict(0.0)
        observer.run([0.0], [1.0], current=True)
    assert not compiles.buffer


def test_another_process_takes_a_pickle_and_compiles_nothing(tmp_path):
    Observer(SWING)
    retrained = Observer(Policy(swinging().replace(parameters={"k": 9}), [-0.03, 0.2]))
    retrained.update(1.0)
    (tmp_path / "saved").write_bytes(pickle.dumps(retrained))
    code = (
        "import pickle, numba.core.event as events\n"
        "with events.install_recorder('numba:compile') as compiles:\n"
        "    print(pickle.load(open('saved', 'rb')).predict(0.5)[1], len(compiles.buffer))"
    )
    root = {"PYTHONPATH": os.pathsep.join(sys.path)}
    printed = run(sys.executable, "-c", code, cwd=tmp_path, env=os.environ | root)
    assert printed.split() == [str(retrained.predict(0.5)[1]), "0"]


def test_without_the_compiler_there_is_one_clear_error(policy):
    command = [*COMMAND, "hil", str(policy), "--port", "sim://pendulum"]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "NUMBA_DISABLE_JIT" in done.stderr


def test_a_luenberger_gain_matches_scipy():
    m, gain = pendulum(), np.array([[-0.3], [1.1]])
    signals = np.random.default_rng(0).normal(size=(50, 2))
    system = (m.A - gain @ m.C, np.hstack([m.B, gain]), np.eye(2), np.zeros((2, 2)), 0.1)
    np.testing.assert_allclose(
        Observer(Policy(m, gain)).run(*signals.T), signal.dlsim(system, signals)[1], atol=1e-12
    )


def test_it_coasts_on_the_model_at_once():
    observer, m = Observer(PAPER), PAPER.model
    x = observer.step(0.0, 1.0)
    np.testing.assert_allclose(observer.step(2.0, np.nan), m.A @ x + 2 * m.B[:, 0], atol=1e-15)


def test_one_sensor_still_corrects_while_another_is_missing():
    policy = random_policy(0, 3, 2, 2, 3)
    both_lost, one_lost = (Observer(policy).step([0, 0], [y, np.nan]) for y in (np.nan, 5))
    assert np.abs(both_lost - one_lost).min() > 1e-3


def test_any_form_of_a_sample_gives_the_same_answer_without_compiling():
    policy = random_policy(0, 3, 2, 2, 3)
    observer, y = Observer(policy), np.array([3.0, 4.0])
    expected = observer.step([1.0, 2.0], y)
    forms = [
        y[:, None],
        y[None],
        y.astype(int),
        y.astype("f4"),
        y.astype(">f8"),
        (3, 4.0),
        np.repeat(y, 2)[::2],
        np.array([4.0, 3.0])[::-1],
        np.frombuffer(b"_" + y.tobytes(), offset=1),  # not aligned
        pickle.loads(pickle.dumps(y)),  # its dtype is equal to numpy's own, but another object
        [3.0, np.float64(4)],
        (3.0, 4.0),
        [3.0, np.float32(4)],
    ]
    table = np.broadcast_to(y, (5, 2))  # read-only and strided
    with numba.core.event.install_recorder("numba:compile") as compiles:
        for form in forms:
            observer.reset()
            np.testing.assert_array_equal(observer.step((1, 2), form), expected)
        for rows in (table, np.asfortranarray(table), table.astype(int), table.tolist()):
            observer.reset()
            np.testing.assert_array_equal(observer.run([[1, 2]] * 5, rows)[1], expected)
    assert not compiles.buffer


def test_a_masked_reading_is_missing():
    policy, masked = random_policy(0, 3, 2, 2, 3), np.ma.array([3.0, 4.0], mask=[True, False])
    found, expected = (Observer(policy).step([1.0, 2.0], y) for y in (masked, [np.nan, 4.0]))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *(
            (lambda o, y=y: o.step([1.0, 2.0], y), "y must hold 2")
            for y in (
                np.ones(1),
                np.ones(3),
                np.ones((2, 2)),
                np.array(1.0),
                [1.0],
                (1.0,) * 3,
                None,
            )
        ),
        (lambda o: o.step([1, 2], 3.0), "y must hold 2"),
        (lambda o: o.step(None, [1, 2]), "u must hold 2"),
        (lambda o: o.step([1, 2], ["3", "4"]), "real numbers"),
        (lambda o: o.step([1, 2], np.array([1j, 2])), "real numbers"),
        (lambda o: o.step([1, np.nan], [1, 2]), "Only outputs may be missing"),
        (lambda o: o.run(np.ones((2, 9)), np.ones((2, 9))), "Transpose it"),
        (lambda o: o.run(np.ones((8, 2)), np.ones((9, 2))), r"shape \(9, 2\)"),
        (lambda o: o.run(np.full((9, 2), np.inf), np.ones((9, 2))), "Only outputs"),
        (lambda o: o.update([1, 2]), "outputs depend on its inputs"),
        (lambda o: o.start([1, 2]), "outputs depend on its inputs"),
        (lambda o: o.update([1, 2], [1, np.nan]), "Only outputs"),
        (lambda o: o.start([1, 2], [1, np.nan]), "Only outputs"),
        (lambda o: o.start([1], [1, 2]), "y must hold 2"),
        (lambda o: o.predict([np.inf, 1]), "Only outputs"),
        (lambda o: o.predict(), "u must hold 2"),
    ],
)
def test_a_refusal_leaves_the_state_alone(call, message):
    observer, untouched = (Observer(random_policy(0, 3, 2, 2, 3)) for _ in range(2))
    with pytest.raises(InputError, match=message):
        call(observer)
    np.testing.assert_array_equal(observer.predict([1, 2]), untouched.predict([1, 2]))
    np.testing.assert_array_equal(observer.step([1, 2], [3, 4]), untouched.step([1, 2], [3, 4]))


def test_results_are_safe_to_keep_and_copies_are_independent():
    observer = Observer(PAPER)
    first = observer.step(1.0, 1.0)
    kept, twin = first.copy(), copy.deepcopy(observer)
    np.testing.assert_array_equal(observer.step(1.0, 2.0), twin.step(1.0, 2.0))
    np.testing.assert_array_equal(first, kept)


def test_it_runs_where_numba_has_no_cache_folder(policy):
    SWING.save(policy)
    # The only place left for a cache is NUMBA_CACHE_DIR, which cannot be made under a file.
    blocked = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": f"{policy}/x",
        "XDG_CACHE_HOME": f"{policy}/y",
    }
    code = (
        f"import qnnobs; print(qnnobs.Observer(qnnobs.Policy.load({str(policy)!r})).step(0, 1)[1])"
    )
    assert (
        float(run(sys.executable, "-c", code, env=os.environ | blocked))
        == Observer(SWING).step(0, 1)[1]
    )
