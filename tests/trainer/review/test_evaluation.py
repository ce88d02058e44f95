import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import qnnobs
from tests.support import PAPER_K, current_estimates, pendulum, rms, swing

TRAINING = swing(1000, references=["angle"])


@pytest.fixture(scope="module")
def trained():
    return qnnobs.train(pendulum(), TRAINING, gain="constant")


def test_the_figures_are_those_of_the_runtime(trained):
    log, policy = swing(1000, references=["angle"], seed=1), trained.policy
    evaluation = qnnobs.evaluate(policy, log)
    observer, ours = qnnobs.Observer(policy), evaluation.stages["refined"]
    observer.start(log.y[0])
    x, now = observer.run(log.u, log.y)[100:], current_estimates(policy, log)[100:]
    assert list(evaluation.stages) == ["start", "closed_form", "kalman", "qnn", "refined"]
    assert ours.output_error["gyro"] == pytest.approx(
        rms(log.y[100:, 0] - x[:, 1] - policy.model.y0)
    )
    assert ours.state_error["angle"] == pytest.approx(
        rms(log.references["angle"][100:] - now[:, 0])
    )
    assert ours.spectral_radius ** (ours.settling_time / 0.1) == pytest.approx(0.02)
    assert evaluation.ratio == pytest.approx(
        ours.output_error["gyro"] / evaluation.stages["kalman"].output_error["gyro"]
    )
    assert evaluation.state_ratio == pytest.approx(
        ours.state_error["angle"] / evaluation.stages["kalman"].state_error["angle"]
    )
    assert f"{evaluation.state_ratio:.2f} times its error in angle" in evaluation.verdict
    assert evaluation.held_out
    assert not evaluation.warnings


def test_without_a_reference_the_verdict_is_on_forecasts_and_says_so():
    log, model = swing(1000, seed=1), pendulum()
    policy = qnnobs.train(model, swing(1000), horizon=3).policy
    evaluation, x = qnnobs.evaluate(policy, log), current_estimates(policy, log)[100:]
    errors = []
    for h in (1, 2, 3):
        x = x[:-1] @ model.A.T + log.u[99 + h : -1] @ model.B.T
        errors.append(rms(log.y[100 + h :, 0] - x[:, 1]))
    assert evaluation.stages["refined"].forecast_error["gyro"] == pytest.approx(
        np.prod(errors) ** (1 / 3)
    )
    assert evaluation.state_ratio is None
    assert (
        f"outputs: {evaluation.forecast_ratio:.2f} times its error. No state" in evaluation.verdict
    )


def test_any_policy_is_scored_against_a_named_column(cli, policy, tmp_path):
    cli("simulate", "pendulum", "--out", log := tmp_path / "log.csv")
    table = np.loadtxt(log, delimiter=",", skiprows=1)
    x = current_estimates(qnnobs.Policy.load(policy), qnnobs.Log(table[:, 1], table[:, 2]))
    done = cli(
        "evaluate", policy, log, "--reference", "angle=angle", "--reference", "rate=5", "--json"
    )
    expected = dict(zip(("angle", "rate"), rms((x - table[:, 3:])[100:]), strict=True))
    assert json.loads(done.out)["stages"]["policy"]["state_error"] == pytest.approx(expected)
    for text, message in {
        "angle": "STATE=COLUMN",
        "angel=4": "Did you mean 'angle'",
        "angle=truth": "no log has values",
    }.items():
        done = cli("evaluate", policy, log, "--reference", text)
        assert (done.code, message in done.err) == (2, True)


def test_a_training_log_is_not_called_held_out(trained):
    evaluation = qnnobs.evaluate(trained.policy, TRAINING)
    assert (evaluation.held_out, evaluation.basis[:12]) == (False, "Not held out")


def test_a_loss_is_called_a_loss(trained):
    sluggish = qnnobs.Policy(trained.policy.model, [0, 0.05], training=trained.policy.training)
    assert qnnobs.evaluate(sluggish, swing(seed=1)).verdict.startswith(
        "Worse than the tuned Kalman"
    )


def test_a_log_far_outside_the_trained_range():
    policy = qnnobs.train(pendulum(), swing(angle=0.2, amplitude=0.1)).policy
    with pytest.warns(qnnobs.QnnobsWarning, match="'gyro' spans .* far outside"):
        qnnobs.evaluate(policy, swing(angle=2.5, amplitude=0.1))


def test_a_hand_made_policy_stands_alone(tmp_path):
    evaluation = qnnobs.evaluate(qnnobs.Policy(pendulum(), PAPER_K), swing())
    assert (list(evaluation.stages), evaluation.ratio) == (["policy"], None)
    evaluation.write_report(tmp_path / "report.html")
    assert "nothing to compare" in (tmp_path / "report.html").read_text("utf-8")


def test_the_report_is_self_contained_and_keeps_names_as_text(tmp_path):
    evil = "<script>alert(1)</script> $\\frac$ \x1b"
    evaluation = qnnobs.train(
        pendulum(states=[evil, "rate"], outputs=['"><img src=x>']), swing(), gain="constant"
    ).evaluation
    evaluation.write_report(tmp_path / "report.html")
    page, tags = (tmp_path / "report.html").read_text("utf-8"), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    sources = [
        value
        for _, found in tags
        for key, value in found.items()
        if key in ("src", "srcset", "href")
    ]
    assert len(sources) == 10
    assert all(source.startswith("data:image/svg") for source in sources)
    assert "script" not in dict(tags)
    assert "&lt;script&gt;" in page
    assert "\x1b" not in page
    headings = re.findall(r"<h\d>(.*)</h\d>", page)
    assert headings == [
        "The state error was not measured",
        "What each stage earned",
        "States",
        "Outputs",
        "Output error autocorrelation",
        "The value matrix H",
        "How H settled",
        "Convergence",
        "Poles",
    ]
