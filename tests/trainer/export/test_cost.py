"""What export says that an observer costs, against real builds."""

import re

import numpy as np
import pytest

from qnnobs import Model, Policy, c_header
from qnnobs.runtime.model import plantfile
from qnnobs.trainer.export.cost import cost_of
from tests.support import PAPER_K, pendulum, run, swinging

COMPILERS = {
    "a Cortex-M4F": "arm-none-eabi-gcc -mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2",
    "an AVR": "avr-gcc -mmcu=atmega2560 -Os",
}
CALLS = """#include "obs.h"
obs_state state;
void begin(const obs_real *u, const obs_real *y) { obs_start(&state, u, y); }
void sample(const obs_real *u, const obs_real *y, obs_real *x)
{
    obs_update(&state, u, y, x);
    obs_predict(&state, u, x);
}
"""


def built(folder, header, board):
    """The bytes of flash, of stack along the deepest chain of calls, and of state."""
    (folder / "obs.h").write_text(header)
    (folder / "calls.c").write_text(CALLS)
    gcc, *flags = COMPILERS[board].split()
    flags += ["-mthumb"] * ("arm" in gcc)
    run(gcc, *flags, "-fno-common", "-fstack-usage", "-save-temps", "-c", "calls.c", cwd=folder)
    text, data, state = map(int, run(gcc[:-3] + "size", "calls.o", cwd=folder).split()[6:9])
    frames = dict(re.findall(r":(\w+)[\w.]*\t(\d+)", (folder / "calls.su").read_text()))
    bodies = dict(
        re.findall(r"(?ms)^([a-z]\w+)[\w.]*:$(.*?)\.size", (folder / "calls.s").read_text())
    )

    def stack(name):
        called = frames.keys() & re.findall(r"(?:bl|b|call|jmp)\s+(\w+)", bodies[name])
        return int(frames[name]) + max(map(stack, called), default=0)

    return text + data, max(map(stack, ("begin", "sample"))), state


def of_template(folder, name):
    (folder / "plant.toml").write_text(plantfile.template(name))
    model, rng = Model.load(folder / "plant.toml"), np.random.default_rng(0)
    sizes = [rng.uniform(0.5, 1, k) for k in (model.n, model.m, model.p, model.n)]
    prior = model.x0 + sizes[0], np.cov(rng.normal(size=(model.n, 50))), sizes[2]
    return Policy(model, None, variances=(*sizes, 3.0, 40.0), prior=prior)


def check_against_builds(folder, header):
    cost = cost_of(header, "obs")
    for chip in cost.flash:
        flash, stack, state = built(folder, header, chip)
        assert 1 / 1.5 < cost.flash[chip] / flash < 1.5
        assert 1 / 1.5 < cost.stack[chip] / stack < 1.5 if cost.stack[chip] else stack < 64
        assert cost.state == state or chip == "an AVR"


@pytest.mark.parametrize("name", [*plantfile.TEMPLATES, "constant"])
def test_the_estimates_are_within_half_as_much_again_of_a_build(tmp_path, require, name):
    require("arm-none-eabi-gcc", "avr-gcc")
    policy = Policy(swinging(), [-0.02, 0.3]) if name == "constant" else of_template(tmp_path, name)
    check_against_builds(tmp_path, c_header(policy))


@pytest.mark.parametrize("kind", ["double", "fixed"])
def test_so_are_those_of_the_other_types(tmp_path, require, kind):
    require("arm-none-eabi-gcc", "avr-gcc")
    rng = np.random.default_rng(0)
    model = Model(*(rng.uniform(-0.3, 0.3, (k, j)) for k, j in ((4, 4), (4, 1), (2, 4))), dt=1)
    ranges = dict.fromkeys((*model.inputs, *model.outputs), 10) if kind == "fixed" else None
    policy = Policy(model, rng.uniform(-0.3, 0.3, (4, 2)))
    check_against_builds(tmp_path, c_header(policy, type=kind, ranges=ranges))


def test_export_counts_the_operations_and_refuses_another_language(cli, policy, tmp_path):
    # e: 1 subtraction. w: 8 products, 6 sums. x[k+1]: 6 products, 6 sums.
    assert cost_of(c_header(Policy(pendulum(), PAPER_K)), "obs").operations == 27
    said = " ".join(cli("export", policy, "--out", tmp_path / "obs.h").out.split())
    assert "28 bytes of state" in said and "27 operations" in said and "kB of flash" in said
    done = cli("export", policy, "--out", tmp_path / "obs.rs")
    assert (done.code, (tmp_path / "obs.rs").exists()) == (2, False) and "only C" in done.err


def test_firmware_refuses_a_board_that_is_too_small_and_names_one_that_builds(
    cli, tmp_path, require
):
    require("avr-gcc", "make")
    of_template(tmp_path, "attitude").save(policy := tmp_path / "policy.json")
    done = cli("firmware", policy, "--out", tmp_path / "rig")
    assert done.code == 2 and "Use --board mega or --board cortex-m4f" in done.err
    assert not (tmp_path / "rig").exists()
    assert cli("firmware", policy, "--out", tmp_path / "rig", "--board", "mega").code == 0
    run("make", "-s", "-C", tmp_path / "rig")
    assert int(run("avr-size", tmp_path / "rig/firmware.elf").split()[6]) > 32_256
    assert cli("firmware", policy, "--out", tmp_path / "rig").code == 0  # it is a Mega's by now
