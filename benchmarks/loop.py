"""A simulated device, while recording: 60 s on a pseudo-terminal, and a million faulty samples."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import qnnobs
from benchmarks.measure import pendulum_log, row
from qnnobs.hil.link import wire
from qnnobs.hil.loop.command import Command
from qnnobs.hil.loop.session import open_loop

SAMPLES = 60_000
FAULTY_SAMPLES = 1_000_000
FAULTY = "sim://pendulum?drop=0.01&corrupt=0.005&drop_byte=0.005&reset=0.00004"
MODEL = qnnobs.Model([[0, 1], [-10, -0.1]], [0, 1], [0, 1], dt=0.001, continuous=True)


def resident_megabytes(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def stolen_seconds():
    """Processor time that a hypervisor gave to others, which no program here can help."""
    return int(Path("/proc/stat").read_text().split()[8]) / 100


def sums_of_what_is_sent(device):
    """Keep adding up u and y, over the samples that a simulated device sends unharmed."""
    sums, tick, decoder = np.zeros(2), device.tick, wire.Decoder()

    def tapped():
        harmed = device.counts["dropped"] + device.counts["corrupt"]
        data = tick()
        if harmed == device.counts["dropped"] + device.counts["corrupt"]:
            sums[:] += wire.unpack_floats(decoder.feed(data)[0].body[wire.SAMPLE.size :])
        return data

    device.tick = tapped
    return sums


def with_faults():
    policy, memory = qnnobs.Policy(MODEL, [-0.01, 0.1]), []
    command = Command(MODEL, limit=2, drive="prbs", feedback=[0, 0.5])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "r.csv"
        options = {"protocol": "binary", "baud": 115200, "samples": FAULTY_SAMPLES, "wait": 10}
        with open_loop(policy, FAULTY, command, record=path, **options) as loop, loop.running():
            sums = sums_of_what_is_sent(loop.port.device)
            while loop.take(lambda: False):
                if loop.statistics.samples % 100_000 == 99_999:
                    memory.append(resident_megabytes(os.getpid()))
        rows = np.loadtxt(path, delimiter=",", skiprows=1)
    summary = loop.summary()
    for fault in ("dropped", "corrupt", "resets"):
        counted, made = summary[fault], loop.port.device.counts[fault]
        row(f"{fault}: miscounted", f"{counted:,} of {made:,}", abs(counted - made), at_most=0)
    whole = np.isfinite(rows).all(axis=1).sum()
    row("rows missing or damaged", f"of {FAULTY_SAMPLES:,}", FAULTY_SAMPLES - whole, at_most=0)
    difference = np.abs(rows[:, 1:3].sum(axis=0) - sums).max()
    row("sums of u and y, recorded less sent", "", difference, at_most=1e-6)
    growth = max(memory) - memory[0]
    row("memory growth after 100,000 samples, MB", f"from {memory[0]:.0f} MB", growth, at_most=2)


def main():
    in_real_time()
    with_faults()


def in_real_time():
    stolen = stolen_seconds()
    command, pipe = (
        [sys.executable, "-m", "qnnobs"],
        {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True},
    )
    with tempfile.TemporaryDirectory() as folder:
        qnnobs.train(MODEL, pendulum_log(5000, dt=0.001), window=2).policy.save(f"{folder}/p.json")
        with subprocess.Popen([*command, "device", "--dt", "0.001"], **pipe) as device:
            try:
                options = (
                    f"--port {device.stdout.readline()} --samples {SAMPLES} --record r.csv --json"
                )
                host = subprocess.Popen(
                    [*command, "hil", "p.json", *options.split()], cwd=folder, **pipe
                )
                memory = [time.sleep(wait) or resident_megabytes(host.pid) for wait in (10, 48)]
                summary = json.loads(host.communicate()[0])
            finally:
                device.terminate()
    latency = summary["latency_us"]
    row(
        "samples lost",
        f"of {summary['samples']:,} in {summary['seconds']:.1f} s",
        summary["dropped"] + summary["corrupt"],
        at_most=0,
    )
    row(
        "frame in to reply out: median us",
        f"p99 {latency['p99']:.0f}, p99.9 {latency['p99.9']:.0f}, max {latency['max']:.0f}",
        latency["p50"],
        at_most=100,
    )
    row("missed deadlines, by the device's clock", "", summary["missed_deadlines"])
    row("memory growth from 10 s to 58 s, MB", f"from {memory[0]:.0f} MB", memory[1] - memory[0])
    row("processor seconds lost to the hypervisor", "", stolen_seconds() - stolen)
