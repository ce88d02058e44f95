"""The logs in ../shared, against what their READMEs state."""

import numpy as np
import pytest

from qnnobs import InputError, Model
from qnnobs.trainer.logs.description import describe
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.logs.merging import merge


def assert_as_clean(shared, path, **columns):
    model = Model.load(shared / "logs" / "plant.toml")
    (clean,) = load_all(shared / "logs" / "clean.csv", model)
    (log,) = load_all(path, model.replace(columns=columns))
    np.testing.assert_allclose([log.u, log.y], [clean.u, clean.y], err_msg=path.name)


def test_every_form_holds_the_same_samples(shared):
    paths = [*shared.glob("logs/*"), *shared.glob("more-logs/alike/*")]
    paths = [path for path in paths if path.suffix not in (".md", ".toml")]
    for path in paths:
        assert_as_clean(shared, path)
    paces = {path.name: describe(path)["dt"] for path in paths if path.parent.name == "alike"}
    assert [name for name, dt in paces.items() if dt != pytest.approx(0.1)] == [
        "teleplot-lines.txt"
    ]


def test_the_others(shared):
    folder = shared / "more-logs" / "others"
    with pytest.raises(InputError, match="--time-unit ms --resample") as refusal:
        assert_as_clean(shared, folder / "ms-clock-3pct-slow.csv")
    assert "dt = 103" not in str(refusal.value)
    assert_as_clean(shared, folder / "no-header-no-time.csv", torque=2, gyro=3)
    assert_as_clean(shared, folder / "scope-settings-beside.csv", torque=5, gyro=6)

    def shown(name):
        facts = describe(folder / name)
        return facts["rows"], len(facts["columns"]), facts["dt"], facts["time_column"]

    def named(name):
        return [(column["name"], column["unit"]) for column in describe(folder / name)["columns"]]

    assert shown("scope-settings-beside.csv") == (120, 6, 0.1, 4)
    assert shown("scope-numbered-channels.csv") == (120, 3, 0.1, 1)
    assert named("scope-numbered-channels.csv")[1:] == [("1", "Volt"), ("2", "Volt")]
    assert shown("two-row-header.csv") == (120, 5, 0.1, 1)
    assert "|".join(name for name, _ in named("two-row-header.csv")) == (
        "Time|Motor torque|Motor current|Sensor gyro|Sensor heat"
    )
    assert shown("v4-read-as-text.mat") == (70, 11, 0.01, 1)
    assert shown("pretty-rows.json")[:2] == (60, 9)


def test_the_odd_ones(shared):
    folder = shared / "odd-logs"
    if not folder.is_dir():
        pytest.skip("../shared has no odd-logs")
    model = Model.load(folder / "plant.toml")
    (clean,) = load_all(folder / "quoted-lines.csv", model)
    widths = {"bracket-semicolon.txt": 4, "side-column.csv": 5, "sigstream-v73.mat": 3}
    for name in (*widths, "three-digit-timestamps.csv", "whole-second-time.csv"):
        (log,), facts = load_all(folder / name, model), describe(folder / name)
        np.testing.assert_allclose([log.u, log.y], [clean.u, clean.y], atol=1e-4, err_msg=name)
        assert (facts["rows"], facts["dt"]) == (1500, 0.02)
        assert len(facts["columns"]) == widths.get(name, 3)
        with pytest.raises(InputError, match=r"0\.02 s"):
            load_all(folder / name, model.replace(dt=0.05))
    assert len(load_all(folder / "three-digit-time.csv", model.replace(dt=0.01))[0].y) == 4000
    with pytest.raises(InputError, match="rate changes"):
        load_all(folder / "rate-halves.csv", model.replace(dt=0.0356))
    assert len(merge([folder / "beat-fast.csv", folder / "beat-slow.csv"], 0.02).time) == 880
