"""The exported float step on emulated microcontrollers, at -O2."""

import re
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from unicorn import UC_ARCH_ARM, UC_HOOK_CODE, UC_MODE_THUMB, Uc, arm_const

import qnnobs
from benchmarks.measure import pendulum_log, pendulum_policy, row, run

STEP = """#include "obs.h"
void step(obs_state *s, const float *u, const float *y, float *x) { obs_step(s, u, y, x); }
"""
UNO = """#include <avr/io.h>
#include <avr/sleep.h>
#include <stdlib.h>
#include "obs.h"
void step(obs_state *s, const float *u, const float *y, float *x);
static const float samples[][2] = {%s};
int main(void)
{
    obs_state s;
    float x[2];
    char text[8];
    obs_reset(&s);
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1; /* Timer1 counts cycles */
    for (unsigned k = 0; k < sizeof samples / sizeof *samples; k++) {
        TCNT1 = 0;
        step(&s, samples[k], samples[k] + 1, x);
        utoa(TCNT1, text, 10);
        for (char *c = text;; c++) {
            loop_until_bit_is_set(UCSR0A, UDRE0);
            UDR0 = *c ? *c : '\\n';
            if (!*c) break;
        }
    }
    sleep_mode(); /* with interrupts off, which ends the simulation */
}
"""


def cortex_m4f(folder, policy, standard):
    flags = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -c"
    run("arm-none-eabi-gcc", *flags.split(), f"-std={standard}", "step.c", cwd=folder)
    run("arm-none-eabi-objcopy", "-O", "binary", "-j", ".text", "step.o", "step.bin", cwd=folder)
    code, counts = (folder / "step.bin").read_bytes(), []
    for y in (0.2, np.nan):
        core, executed = Uc(UC_ARCH_ARM, UC_MODE_THUMB), []
        core.reg_write(arm_const.UC_ARM_REG_C1_C0_2, 0xF << 20)
        core.reg_write(arm_const.UC_ARM_REG_FPEXC, 1 << 30)
        core.mem_map(0, 0x10000)
        core.mem_write(0, code)
        core.mem_write(0x2000, struct.pack("<2f", 0.1, y))
        for name, value in {
            "R0": 0x1000,
            "R1": 0x2000,
            "R2": 0x2004,
            "R3": 0x3000,
            "SP": 0x8000,
            "LR": 0x9001,
        }.items():
            core.reg_write(getattr(arm_const, f"UC_ARM_REG_{name}"), value)
        core.hook_add(UC_HOOK_CODE, lambda *call: call[-1].append(1), executed)
        core.emu_start(1, 0x9000)
        np.testing.assert_allclose(
            struct.unpack("<2f", core.mem_read(0x3000, 8)),
            qnnobs.Observer(policy).step(0.1, y),
            rtol=1e-5,
        )
        counts.append(len(executed))
    row(
        f"Cortex-M4F, {standard}: instructions",
        f"{counts[1]} for a missing sample",
        max(counts),
        at_most=55,
    )
    row(f"Cortex-M4F, {standard}: bytes", "constants included", len(code), at_most=320)


def uno(folder):
    log = pendulum_log(100)
    (folder / "uno.c").write_text(
        UNO % ",".join(f"{{{u},{y}}}" for u, y in np.hstack([log.u, log.y]))
    )
    run(
        "avr-gcc",
        "-mmcu=atmega328p",
        "-O2",
        "-std=c99",
        "uno.c",
        "step.c",
        "-lm",
        "-o",
        "uno.elf",
        cwd=folder,
    )
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", "uno.elf"]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    cycles = [int(count) for count in re.findall(r"(\d+)\.", printed.stderr + printed.stdout)]
    row(
        "Arduino Uno: most cycles",
        f"median {np.median(cycles):.0f} of {len(cycles)} steps",
        max(cycles),
        at_most=4500,
    )


def main():
    if absent := [
        tool for tool in ("arm-none-eabi-gcc", "avr-gcc", "simavr") if not shutil.which(tool)
    ]:
        print(f"Skipped: {', '.join(absent)} not installed.")
        return
    policy = pendulum_policy()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "obs.h").write_text(qnnobs.c_header(policy))
        (folder / "step.c").write_text(STEP)
        for standard in ("gnu99", "c99"):  # the second forbids fused multiply-adds
            cortex_m4f(folder, policy, standard)
        uno(folder)
