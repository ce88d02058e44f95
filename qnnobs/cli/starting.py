"""Commands for a first look."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qnnobs
from qnnobs.cli import hardware, learning, simulation
from qnnobs.cli.terminal import progress_bar, say, say_table
from qnnobs.runtime.common.errors import InputError

Folder = Annotated[Path, Option(metavar="DIR", help="Where to put the files.")]


def demo(out: Folder = Path("demo")) -> None:
    """Simulate a pendulum, train, export, run the loop and report."""
    from qnnobs.runtime.common.files import make_folder, write_text
    from qnnobs.runtime.model import plantfile
    from qnnobs.trainer.paper.comparison import compare_angles

    names = (
        "plant.toml log.csv policy.json unseen.csv report.html angle.png observer.h recording.csv"
    )
    plant, log, policy, unseen, report, picture, header, recording = files = [
        out / name for name in names.split()
    ]
    if any(file.exists() for file in files) and not plantfile.is_example(plant):
        raise InputError(
            f"{out} holds files that the demo would replace. Choose another with --out"
        )
    make_folder(out)
    write_text(plant, plantfile.template("pendulum"))

    say("1. Log the gyro of a simulated pendulum, whose k, c and b are 10, 0.1 and 1.", "")
    simulation.simulate("pendulum", log, samples=400, angle=2.8, amplitude=0.2)
    say("", "2. Learn an observer, from wrong guesses. A first run compiles for some seconds.", "")
    learning.train([log], plant, policy)
    say("", "3. Check it against the true angle, on a swing that it has not seen.", "")
    simulation.simulate("pendulum", unseen, samples=600, angle=2.8, amplitude=0.2, seed=1)
    evaluation = qnnobs.evaluate(qnnobs.Policy.load(policy), unseen, references={"angle": "angle"})
    evaluation.write_report(report)
    say()
    say_table(compare_angles(evaluation._evidence, picture))
    say("", "4. Export it for a microcontroller.", "")
    learning.export(policy, header)
    say("", "5. Run it against the pendulum, over a simulated serial port.", "")
    watched = sys.stderr.isatty()
    port = f"sim://pendulum?angle=2.5&amplitude=0.2&seed=2&realtime={int(watched)}"
    hardware.hil(policy, port, samples=80 if watched else 300, record=recording)
    say(
        "",
        f"Open {picture}, and {report} in a browser. For your own rig, start with `qnnobs init`.",
    )


def init(
    file: Annotated[Path, Argument(metavar="[FILE]", help="The file to write.")] = Path(
        "plant.toml"
    ),
    template: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Start from pendulum, tilt, motor, altitude, thermal, attitude, rover, battery "
            "or pmsm.",
        ),
    ] = None,
) -> None:
    """Write a commented plant file to edit."""
    from qnnobs.runtime.common.files import check_outputs, write_text
    from qnnobs.runtime.model import plantfile

    check_outputs([file], [])
    if file.is_file():
        raise InputError(f"{file} already exists. Give another name, or delete it first")
    write_text(file, plantfile.example() if template is None else plantfile.template(template))
    say(
        f"Wrote {file}. Put your model in it, then: "
        f"qnnobs train LOG --model {file} --out policy.json"
    )


def paper(out: Folder = Path("paper")) -> None:
    """Reproduce the paper's matrices and three figures."""
    from qnnobs.hil.simulation.plants import Rig, Scenario, simulate
    from qnnobs.runtime.common.files import make_folder
    from qnnobs.trainer.paper.experiments import SAMPLES
    from qnnobs.trainer.paper.reproduction import reproduce

    _, gyro, _ = simulate(Rig(Scenario(angle=3, input="none", noise=0)), SAMPLES)
    with progress_bar() as progress:
        lines = reproduce(gyro, make_folder(out), progress)
    say(*lines)


COMMANDS = [demo, init, paper]
