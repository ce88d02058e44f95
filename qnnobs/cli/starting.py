"""Commands for a first look."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qnnobs.cli.terminal import progress_bar, say
from qnnobs.runtime.common.errors import InputError

Folder = Annotated[Path, Option(metavar="DIR", help="Where to put the files.")]


def demo(out: Folder = Path("demo")) -> None:
    """Learn a simulated pendulum's observer as the paper does, and then go beyond it."""
    from qnnobs.cli.demo import run

    run(out)


def init(
    file: Annotated[Path, Argument(metavar="[FILE]", help="The file to write.")] = Path(
        "plant.toml"
    ),
    template: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Start from pendulum, tilt, motor, altitude, thermal, attitude, rover, battery, "
            "pmsm or ins.",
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
