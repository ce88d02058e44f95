"""The layout's rules, and the files that released versions wrote."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

import qnnobs
from tests.support import run

ROOT = Path(__file__).parents[2]
FROZEN = ROOT / "tests" / "frozen"


@pytest.mark.parametrize(
    ("folder", "allowed"), [("runtime", set()), ("trainer", {"trainer"}), ("hil", {"hil"})]
)
def test_which_folder_imports_which(folder, allowed):
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / folder).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (?:qnnobs\.?|\.)(\w*)", source, re.MULTILINE))
    assert imported == allowed | {"runtime"}


@pytest.mark.parametrize(
    ("code", "banned"),
    [
        (
            "qnnobs.Observer(qnnobs.Policy.load(POLICY)).step(0.0, 1.0)",
            {"cvxpy", "matplotlib", "serial"},
        ),
        ("qnnobs.c_header(qnnobs.Policy.load(POLICY))", {"cvxpy", "numba", "scipy"}),
        ("import qnnobs.cli", {"numpy"}),
    ],
)
def test_what_is_not_imported(code, banned):
    script = (
        f"import sys, qnnobs; POLICY = {str(FROZEN / 'policy-1.json')!r}; {code}; "
        "print(*sys.modules)"
    )
    assert not banned & set(run(sys.executable, "-c", script).split())


def test_every_public_name_resolves_and_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [
        name for name in qnnobs.__all__ if not (getattr(qnnobs, name).__doc__ and name in manual)
    ] == []


def test_format_1_files_still_open_whole(cli, tmp_path):
    """Never regenerate these. A new format gets new files beside them."""
    policy = qnnobs.Policy.load(FROZEN / "policy-1.json")
    policy.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FROZEN / "policy-1.json").read_text()
    assert policy.hash == "791fb114ef684858"
    assert len(qnnobs.evaluate(policy, FROZEN / "recording-1.csv").stages) == 5

    cli("replay", FROZEN / "policy-1.json", FROZEN / "recording-1.csv", "--out", tmp_path / "x.csv")
    then, now = (
        np.loadtxt(path, delimiter=",", skiprows=1)
        for path in (FROZEN / "recording-1.csv", tmp_path / "x.csv")
    )
    np.testing.assert_allclose(now[:, 1:3], then[:, 3:], atol=1e-9)

    model = qnnobs.Model.load(FROZEN / "plant-1.toml")
    assert (model.gamma, model.Q.tolist(), model.R.tolist()) == (0.8, [[10]], [[1, 0], [0, 2]])
    assert (model.x0.tolist(), model.u0.tolist(), model.y0.tolist()) == ([0.01, 0], [0.1], [0.001])
    assert (model.start.tolist(), model.D.tolist()) == ([[-0.3], [1.1]], [[0.001]])
    assert (model.columns, model.references) == (policy.model.columns, policy.model.references)
    assert (model.columns, model.references) == (
        {"time": "time", "gyro": 3},
        {"angle": "angle", "rate": "rate"},
    )


@pytest.mark.parametrize(
    ("example", "result"), [("from_arrays", "Better than"), ("quadratic_network", "50: 2 neurons")]
)
def test_the_examples(example, result):
    assert result in run(sys.executable, ROOT / "examples" / f"{example}.py")
