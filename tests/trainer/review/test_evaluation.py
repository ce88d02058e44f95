import re
from html.parser import HTMLParser

import pytest

import qnnobs
from tests.support import PAPER_K, pendulum, rms, swing

TRAINING = swing(1000, references=["angle"])


@pytest.fixture(scope="module")
def trained():
    return qnnobs.train(pendulum(), TRAINING)


def test_the_figures_are_those_of_the_runtime(trained):
    log, policy = swing(1000, references=["angle"], seed=1), trained.policy
    evaluation = qnnobs.evaluate(policy, log)
    observer = qnnobs.Observer(policy)
    observer.reset([0, log.y[0, 0]])
    x, ours = observer.run(log.u, log.y)[100:], evaluation.stages["refined"]
    assert list(evaluation.stages) == ["start", "closed_form", "kalman", "qnn", "refined"]
    assert ours.output_error["gyro"] == pytest.approx(rms(log.y[100:, 0] - x[:, 1]))
    assert ours.state_error["angle"] == pytest.approx(rms(log.references["angle"][100:] - x[:, 0]))
    assert ours.spectral_radius ** (ours.settling_time / 0.1) == pytest.approx(0.02)
    assert evaluation.ratio == pytest.approx(
        ours.output_error["gyro"] / evaluation.stages["kalman"].output_error["gyro"]
    )
    assert evaluation.held_out
    assert not evaluation.warnings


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
        pendulum(states=[evil, "rate"], outputs=['"><img src=x>']), swing()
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
    assert len(sources) == 7
    assert all(source.startswith("data:image/svg") for source in sources)
    assert "script" not in dict(tags)
    assert "&lt;script&gt;" in page
    assert "\x1b" not in page
    headings = re.findall(r"<h\d>(.*)</h\d>", page)
    assert headings == [
        evaluation.verdict,
        "Estimates against measurements",
        "Errors",
        "Error autocorrelation",
        "Convergence",
        "Poles",
    ]
