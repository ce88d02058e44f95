"""The demo: the paper's own job, and then what equations and a reference add to it."""

import sys
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import qnnobs
from qnnobs.cli.live import watched
from qnnobs.cli.terminal import progress_bar, say, say_table, say_wrapped
from qnnobs.hil.loop.command import Command
from qnnobs.hil.loop.session import open_loop
from qnnobs.hil.simulation.plants import Scenario, write_log
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.files import make_folder, write_text
from qnnobs.runtime.model import plantfile
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.paper.comparison import compare_angles
from qnnobs.trainer.review.pages.value import labels
from qnnobs.trainer.training import TrainingResult

_PAPERS = ("plant.toml", "log.csv", "policy.json", "observer.h", "recording.csv")
_OURS = (*_PAPERS, "unseen.csv", "report.html", "angle.png")
_COST = "\n[cost]                        # the paper's weights\nQ = 10\nR = 1\ngamma = 0.6\n"
_SWING = Scenario(angle=2.8, amplitude=0.2)
_PROBING = 0.12  # stronger than the default, under which H is slow to settle on this log
_ROUGH = Scenario(angle=2.5, input="steps", amplitude=1, noise=0.001, friction=0.3)


def run(out: Path) -> None:
    """Raises InputError if the folder holds files of those names that are not the demo's."""
    files = [out / name for name in _OURS] + [out / f"paper-{name}" for name in _PAPERS]
    if any(file.exists() for file in files) and not plantfile.is_example(out / "plant.toml"):
        raise InputError(
            f"{out} holds files that the demo would replace. Choose another with --out"
        )
    make_folder(out)
    write_text(out / "plant.toml", plantfile.with_reference())
    with warnings.catch_warnings(action="ignore", category=qnnobs.QnnobsWarning):
        _beyond_the_paper(out, _the_papers_job(out))
    say()
    say_wrapped(
        f"Open {out / 'angle.png'}, and {out / 'report.html'} in a browser. `qnnobs paper` "
        "reproduces the paper's own figures. For your rig, start with `qnnobs init`."
    )


def _the_papers_job(out: Path) -> Policy:
    plant, log, file, header, recording = (out / f"paper-{name}" for name in _PAPERS)
    say_wrapped(
        "1. The paper's job. A simulated pendulum swings from 2.8 rad, and a gyro reads its rate. "
        "The model is linear, and so is wrong for such swings. A first run compiles for a while."
    )
    say()
    write_text(plant, plantfile.example() + _COST)
    write_log(log, [_SWING], 400)
    result = _trained(plant, log, file, method="plain", probing=_PROBING)
    policy, stages = result.policy, result.evaluation.stages
    settings, changes = policy.training["settings"], policy.training["history"]["H"]
    assert policy.H is not None

    say_wrapped(
        "Policy iteration fits the value matrix H by a quadratic neural network (QNN), trained as "
        "a semidefinite program (SDP), and reads better gains from it. H weighs the last "
        "corrections w and errors e:"
    )
    say()
    say_table(
        [
            [name, *(f"{h:.3f}" for h in row)]
            for name, row in zip(labels(policy), policy.H, strict=True)
        ]
    )
    say()
    shown = [f"{change:.1g}" for change in changes]
    shown = shown if len(shown) <= 8 else [*shown[:6], "...", shown[-1]]
    solved = f"{settings['qnn_solves']} solves by {settings['solver'].upper()}"
    costs = f"{stages['qnn'].cost:.3f}, against the closed form's {stages['closed_form'].cost:.3f}"
    say_table(
        [
            ["H's change at each round", ", ".join(shown)],
            ["the solver's status", f"{settings['solver_status']}, after {solved}"],
            ["the cost, 10 e^2 + w'w", costs],
        ],
        left=2,
    )
    say()
    _export_and_run(policy, file, header, recording, _SWING)
    return policy


def _beyond_the_paper(out: Path, papers: Policy) -> None:
    plant, log, file, header, recording, unseen, report, picture = (out / name for name in _OURS)
    say()
    say_wrapped(
        "2. Beyond the paper. The model is now equations, with wrong guesses. The true angle is "
        "logged for training, on three swings, as a lab could. The pendulum has a finer gyro, and "
        "dry friction that the equations lack."
    )
    say()
    write_log(
        log, [replace(_ROUGH, angle=a, seed=10 * i) for i, a in enumerate((2.5, -2.5, 2))], 600
    )
    result = _trained(plant, log, file)
    policy, network, truth = result.policy, result.evaluation.network, _ROUGH
    true = {"k": truth.stiffness, "c": truth.damping, "b": 1.0}
    found = result.evaluation.parameters.items()
    rows = [[name, f"{p.guess:g}", f"{p.value:.3f}", f"{true[name]:g}"] for name, p in found]
    say_table([["parameter", "guess", "fitted", "true"], *rows])
    say()
    learned = f"a QNN of {network['neurons']} neurons learned" if network else "no QNN could learn"
    say_wrapped(
        f"An extended Kalman filter (EKF) was tuned, with c taking up some of the friction. Then "
        f"{learned} the error that it leaves. On a swing that none of them has seen:"
    )
    say()
    write_log(unseen, [replace(_ROUGH, seed=1)], 1000)
    evaluation = qnnobs.evaluate(policy, unseen)
    evaluation.write_report(report)
    say_table(compare_angles(evaluation._evidence, papers, picture))
    say()
    _export_and_run(policy, file, header, recording, _ROUGH)


def _trained(plant: Path, log: Path, file: Path, **options: Any) -> TrainingResult:
    with progress_bar() as progress:
        result = qnnobs.train(qnnobs.Model.load(plant), log, progress=progress, **options)
    result.policy.save(file)
    return result


def _export_and_run(
    policy: Policy, file: Path, header: Path, recording: Path, rig: Scenario
) -> None:
    """In real time if someone is watching."""
    write_text(header, qnnobs.c_header(policy))
    watching = sys.stderr.isatty()
    settings = asdict(replace(rig, seed=2)) | {"realtime": int(watching)}
    port = "sim://pendulum?" + "&".join(f"{key}={value}" for key, value in settings.items())
    with open_loop(
        policy,
        port,
        Command(policy.model),
        protocol="binary",
        baud=115200,
        samples=40 if watching else 300,
        record=recording,
        wait=10,
    ) as loop:
        facts = watched(loop)
    say_wrapped(
        f"Wrote {file}, and {header} for a microcontroller. In a loop with the pendulum, over a "
        f"simulated serial port, it answered {facts['samples']} samples in a median of "
        f"{facts['latency_us']['p50']:.0f} us."
    )
