"""Model.save, against Model.load and the standard library's TOML reader."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import qnnobs
from qnnobs.runtime.model import plantfile, saving
from qnnobs.runtime.model.model import arguments
from tests.support import pendulum, shaft, tanks

ROOT = Path(__file__).parents[3]
FILES = [*ROOT.glob("runtime/model/templates/*.toml"), *ROOT.glob("tests/frozen/plant-*.toml")]


def assert_round_trip(model, path):
    model.save(path)
    again = qnnobs.Model.load(path)
    np.testing.assert_equal(arguments(again), arguments(model))
    return again


@pytest.mark.parametrize("source", sorted(FILES), ids=lambda path: path.stem)
def test_every_plant_file_survives(source, tmp_path):
    assert_round_trip(qnnobs.Model.load(source), tmp_path / "plant.toml")
    tables = (tomllib.loads(path.read_text("utf-8")) for path in (source, tmp_path / "plant.toml"))
    assert next(tables).keys() <= next(tables).keys()


def test_models_from_python_survive(tmp_path):
    rng = np.random.default_rng(0)
    no_inputs = qnnobs.Model(0.5, None, 1, dt=1e-5, noise={"y1": np.float32(0.5)})
    largest = qnnobs.Model(*rng.normal(size=(2, 32, 32)), rng.normal(size=(16, 32)), dt=1)
    for model in (
        no_inputs,
        largest,
        tanks().replace(integrator=None),
        shaft(6.0),
        shaft().linearised(),
    ):
        assert_round_trip(model, tmp_path / "plant.toml")


def test_continuous_time_is_kept(tmp_path):
    again = assert_round_trip(pendulum(gamma=0.0), tmp_path / "plant.toml")
    assert again.continuous_form.tolist() == [[0, 1, 0], [-10, -0.1, 1]]


@pytest.mark.parametrize("name", ["a.b", "θ 1", "'''", "\0\t\r\x1b[2J", "\xa0\u2028😀", "# = \\n"])
def test_any_name_stays_text(name):
    name += '"\n[cost]\\\x7f'
    model = qnnobs.Model(0.5, None, 1, dt=1, states=[name], references={name: name})
    document = tomllib.loads(saving.plant_text(arguments(model), None, comment=name))
    assert (document["states"], document["references"]) == ([name], {name: name})
    assert "cost" not in document


def test_a_table_of_long_lists(tmp_path):
    table = {"a curve": {"x": np.linspace(0, 1, 3000), "y": (1, 2.5)}}
    text = saving.plant_text(arguments(tanks()) | {"constants": table}, None)
    (tmp_path / "plant.toml").write_text(text)
    np.testing.assert_equal(plantfile.read(tmp_path / "plant.toml")["constants"], table)


def test_an_integrator_that_is_lost_is_named(tmp_path):
    with pytest.warns(qnnobs.QnnobsWarning, match="integrator, 9 RK4 steps"):
        tanks().replace(integrator=("rk4", 9)).save(tmp_path / "plant.toml")


def test_a_folder_that_is_absent(tmp_path):
    with pytest.raises(qnnobs.RunError, match="cannot write"):
        pendulum().save(tmp_path / "absent" / "plant.toml")
