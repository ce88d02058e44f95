import re

import numpy as np
import pytest

from qnnobs import InputError, Model
from qnnobs.runtime.model import plantfile
from tests.support import PLANT, pendulum

MATRIX = "[[0, 1], [-10, -0.1]]"


def load(tmp_path, data):
    (tmp_path / "p.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Model.load(tmp_path / "p.toml")


@pytest.mark.parametrize(
    "text",
    [
        PLANT,
        PLANT.replace("\n", "\r\n").encode("utf-8-sig"),
        PLANT.replace("\n", "\r"),
        PLANT.encode("utf-16"),
        PLANT.replace(" = ", "\xa0=\xa0"),
        PLANT.replace("dt = 0.1", 'dt = "1/10"'),
        (PLANT + "# Prüfstand\n").encode("cp1252"),
        PLANT.replace("[[0], [1]]", "[0, 1]").replace("[[0, 1]] ", "[0, 1] "),
        PLANT.replace(MATRIX, '"[0 1; -10 -0.1]"').replace("[[0], [1]]", '"[0;1]"'),
        PLANT.replace(MATRIX, '"""[0, 1\n -1e1, -.1];"""'),
    ],
    ids=range(10),
)
def test_files_as_people_type_them(tmp_path, text):
    model, expected = load(tmp_path, text), pendulum()
    for name in "ABCD":
        np.testing.assert_array_equal(getattr(model, name), getattr(expected, name))


def test_every_commented_setting_in_the_example_is_valid(tmp_path):
    model = load(tmp_path, re.sub(r"^# (\[|\w+ = )", r"\1", PLANT, flags=re.MULTILINE))
    assert (model.gamma, model.columns, model.references) == (
        0.6,
        {"time": "t_s", "gyro": 3},
        {"angle": "angle"},
    )
    assert (model.R.tolist(), model.start.tolist()) == ([[1, 0], [0, 1]], [[-0.3], [1.1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLANT.replace("states =", "sates ="), r"p\.toml: line 4: unknown key 'sates'.*'states'"),
        (PLANT + "[cost]\ngama = 0.5", "Did you mean 'gamma'"),
        (PLANT + "dt = 0.5", r"belongs above the first \[table\]"),
        (PLANT + "[discrete]", "exactly one of"),
        (PLANT.replace("dt = 0.1", ""), "dt is missing"),
        (PLANT.replace("dt = 0.1", "dt = .1"), "not valid TOML.*line 3"),
        (PLANT.replace(MATRIX, '"[0 1; -g/l 0]"'), "not plain numbers"),
        (PLANT.replace(MATRIX, '"[0 1; -10 -0,1]"'), "mixes commas and spaces"),
        (PLANT.replace(MATRIX, "[[1e9, 1], [-10, 0]]"), "reaches 1e30"),
        ("a = " + "[" * 100_000, "not valid TOML"),
        ("a." * 100_000 + "b = 1", "dots"),
        ("#" * (2 << 20), "at most 1 MiB"),
        (b"\0\1\2", "not a text file"),
    ],
    ids=range(13),
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


EQUATIONS = plantfile.template("pendulum")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EQUATIONS.replace("c*rate", "c*rte"), r"p\.toml: \[derivatives\] rate: character 19 "),
        (EQUATIONS.replace("[parameters]", "[params]"), "line 15: .*Did you mean 'parameters'"),
        (EQUATIONS.replace("[measurements]", ""), "go together"),
        (EQUATIONS + "[continuous]", "exactly one of"),
        (EQUATIONS.replace('angle = "rate"', "angle = rate"), "expressions .* in straight quotes"),
    ],
    ids=range(5),
)
def test_bad_equations(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_the_operating_point_may_hold_expressions(tmp_path):
    upright = load(tmp_path, EQUATIONS + '[operating_point]\nx = ["pi", 0]')
    assert upright.x0.tolist() == [np.pi, 0]


@pytest.mark.parametrize("name", plantfile.TEMPLATES)
def test_each_template_loads_with_and_without_its_commented_settings(tmp_path, cli, name):
    assert cli("init", tmp_path / "new.toml", "--template", name).code == 0
    text = (tmp_path / "new.toml").read_text()
    model = load(tmp_path, text)
    whole = load(tmp_path, re.sub(r"^# (\[|\w+ = )", r"\1", text, flags=re.MULTILINE))
    assert text == plantfile.template(name)
    np.testing.assert_array_equal(whole.A, model.A)


def test_an_unknown_template_writes_nothing(tmp_path, cli):
    done = cli("init", tmp_path / "new.toml", "--template", "moter")
    assert (done.code, list(tmp_path.iterdir())) == (2, [])
    assert "Did you mean 'motor'" in done.err
