"""Array files, and damage to files of every kind."""

import json
import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

import qnnobs
from qnnobs import InputError
from qnnobs.trainer.logs.description import describe
from tests.support import PLANT, pendulum, swing
from tests.trainer.logs.forms import ROWS, csv, read, saved, zipped
from tests.trainer.logs.test_shapes import TIMED

T, (U, Y) = np.arange(30) / 10, ROWS.T


def simulink(*signals):
    fields = [("values", object), ("dimensions", object), ("label", object)]
    return {
        "time": T[:, None],
        "signals": np.array([(v[:, None], 1, label) for label, v in signals], fields),
    }


FORMS = {
    "npz": saved(np.savez_compressed, gyro=Y[:, None], time=T, torque=U, gain=np.eye(2), note="x"),
    "npz with dt": saved(np.savez, gyro=Y, torque=U, dt=0.1),
    "npy": saved(np.save, np.column_stack([T, U, Y])),
    "records": saved(np.save, np.rec.fromarrays([Y, U, T], names="gyro,torque,t")),
    "mat": saved(savemat, {"gyro": Y, "tout": T[:, None], "torque": U, "note": "x"}),
    "mat matrix by rows": saved(savemat, {"ans": np.array([T, U, Y])}, do_compression=True),
    "mat structure": saved(savemat, {"log": {"t": T, "torque": U, "gyro": Y}}),
    "simulink scope": saved(savemat, {"scope": simulink(("gyro", Y), ("torque", U))}),
    "simulink to workspace": saved(
        savemat, {"gyro": simulink(("", Y)), "torque": simulink(("", U))}
    ),
}
HUGE = saved(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (10**12,)},
)


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    log = read(tmp_path, FORMS[form])
    np.testing.assert_allclose(
        np.column_stack([log.time, log.u, log.y]), np.column_stack([T, ROWS])
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(600), "damaged"),
        (
            saved(savemat, {"x": MatlabObject(np.zeros(1, [("a", float)]), "thing")}),
            "no arrays of real numbers, only .*'a'",
        ),
        (zipped({"xl/workbook.xml": ""}), "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "damaged"),
        (saved(np.savez, gyro=np.array([{}])), "pickled objects"),
        (pickle.dumps({"gyro": list(range(99))}), "pickle"),
        (zipped({"gyro.npy": HUGE}), "at most"),
        (FORMS["npz"][:200], "damaged"),
        (FORMS["mat"][:300], "damaged"),
    ],
    ids=range(9),
)
def test_refusals(tmp_path, data, message):
    if data.startswith(b"MATLAB"):
        pytest.importorskip("matio")
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


def damaged(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 5)):
        at, length = random.randrange(len(data) + 1), random.choice([0, 1, 1, 1, 4, 60])
        patches = [
            random.randbytes(length),
            b"",
            data[: random.randrange(40)],
            b"e999",
            b"e300",
            b"\n",
            b'"',
            b"-",
        ]
        data[at : at + length] = random.choice([patches[0], random.choice(patches)])
    return bytes(data)


FUZZ = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
TEXTS = [csv(), csv(header="", row="t:{t} torque:{u} gyro:{y}"), csv(row="10:00:{t:06.3f},{u},{y}")]


NESTED = [{"t": t, "a": {"torque": u, "gyro": [y]}} for t, u, y in zip(T, U, Y, strict=True)]
OTHERS = [
    *(text.encode() for text in TIMED.values()),
    *[json.dumps(NESTED).encode(), json.dumps(ROWS.tolist(), indent=1).encode()] * 3,
    *[saved(savemat, {"time": T, "torque": U, "gyro": Y}, format="4")] * 3,
]


@FUZZ
@given(random=st.randoms(use_true_random=True))
@pytest.mark.parametrize("files", [[*FORMS.values(), *map(str.encode, TEXTS * 3)], OTHERS])
def test_a_damaged_log_gives_a_result_or_our_error(tmp_path, files, random):
    data = damaged(random.choice(files), random)
    with suppress(InputError):
        log = read(tmp_path, data, resample=random.random() < 0.2)
        assert np.isfinite(log.u).all()
        assert len(log.time) == len(log.u) == len(log.y) > 0
    with suppress(InputError):
        assert json.dumps(describe(tmp_path / "log"), allow_nan=False)


@FUZZ
@given(st.randoms(use_true_random=True))
def test_a_damaged_plant_file_gives_a_model_or_our_error(tmp_path, random):
    bare = "\n".join(
        line.removeprefix("# ").partition("#")[0].strip()
        for line in PLANT.splitlines()
        if "=" in line or "[" in line
    )
    (tmp_path / "p").write_bytes(damaged(bare.encode(), random))
    with suppress(InputError):
        assert np.isfinite(qnnobs.Model.load(tmp_path / "p").A).all()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("policy") / "p.json"
    qnnobs.train(pendulum(), swing(), window=2).policy.save(path)
    return path.read_bytes()


@FUZZ
@given(st.randoms(use_true_random=True))
def test_a_damaged_policy_gives_a_stable_one_or_our_error(tmp_path, stored, random):
    document = inner = json.loads(stored)
    while True:
        key = random.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
        if not (isinstance(inner[key], dict | list) and inner[key]) or random.random() < 0.3:
            break
        inner = inner[key]
    inner[key] = random.choice(
        [None, True, "x", [], {}, [[]], 0, -1, 1e308, 10**400, [1, [2]], "\ud800"]
    )
    (tmp_path / "p").write_bytes(
        random.choice([json.dumps(document).encode(), damaged(stored, random)])
    )
    with suppress(InputError):
        policy = qnnobs.Policy.load(tmp_path / "p")
        assert policy.spectral_radius < 1
        assert json.dumps(qnnobs.evaluate(policy, qnnobs.Log(*ROWS.T)).as_dict(), allow_nan=False)
        assert "obs_step" in qnnobs.c_header(policy)
