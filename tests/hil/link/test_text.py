import json
import time
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qnnobs import InputError
from qnnobs.hil.link.text import TextLink
from tests.hil.scripted import board
from tests.support import pendulum


def printed(row, header="", ks=range(30)):
    return (header + "".join(row.format(k=k, t=k / 10, ms=100 * k) + "\r\n" for k in ks)).encode()


@given(st.integers(1, 40))
@pytest.mark.parametrize(
    "data",
    [
        printed("0.5,{k}"),
        printed("{t} 0.5 {k}", "the gyro works\n"),
        printed("{ms}\t0.5\t{k}", "5\t7\n"),
        printed("{k};0,5;{ms}", "\xff\xfeboot 1\nGyro (rad/s);Torque;Time (ms)\nready\n"),
        printed("gyro:{k},heat:3,torque:0.5", "version: 2\n"),
        printed("gyro={k} torque=0.5 micros={ms}000"),
        printed("mode:run,gyro:{k},torque:0.5"),
    ],
    ids=range(7),
)
def test_boards_that_print(data, size):
    link = TextLink(pendulum())
    found = [
        sample for i in range(0, len(data), size) for sample in link.samples(data[i : i + size])
    ]
    np.testing.assert_allclose(
        [(s.time, *s.u, *s.y, s.lost) for s in found], [(k / 10, 0.5, k, 0) for k in range(30)]
    )


def test_losses_and_a_reset_show_in_the_boards_clock():
    row = "{ms},0,{k}"
    data = printed(row, ks=[0, 1, 2, 3, 4, 6]) + b"700,\n" + printed(row, ks=[8]) + b"99900,0,9\n"
    found = TextLink(pendulum()).samples(data + printed(row, ks=[10, 0, 1, 2]))
    expected = [
        (6, 1, 0, False),
        (8, 1, 1, False),
        (10, 1, 1, False),
        (1, 0, 0, True),
        (2, 0, 0, False),
    ]
    assert [(*s.y, s.lost, s.corrupt, s.restarted) for s in found[5:]] == expected


def test_without_a_clock_a_torn_line_is_one_lost_sample():
    found = TextLink(pendulum()).samples(b"0,1\n0,2\n0\nhello\n0,4\n")
    assert [(s.lost, s.corrupt) for s in found] == [(0, 0), (0, 0), (1, 1)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (printed("{t},1,2", "t,u,y\n"), "no column for 'torque'"),
        (printed("{k}"), "no column for 'gyro'"),
        (printed("{t},1,2", ks=range(0, 90, 3)), r"sample time is 0\.3 s"),
        (printed("{t},1,2", "time (s),torque,gyro\n", range(0, 900, 20)), "sample time is 2 s"),
    ],
    ids=range(4),
)
def test_a_board_that_does_not_fit(data, message):
    with pytest.raises(InputError, match=message):
        TextLink(pendulum()).samples(data)


@given(
    st.lists(
        st.one_of(
            st.binary(max_size=9),
            st.sampled_from([b"1,2,3\n", b"0,1\n", b"gyro:1", b"1e999", b"\n", b'"']),
        )
    )
)
def test_any_bytes_give_samples_or_our_error(pieces):
    with suppress(InputError):
        assert all(
            len(s.u) == len(s.y) == 1 for s in TextLink(pendulum()).samples(b"".join(pieces))
        )


def test_a_number_split_by_a_pause_is_one_number(cli, plant, tmp_path):
    def script(line):
        line.wait_for_host()
        line.send(b"0,1\n0,2\n0,1.2")
        time.sleep(0.2)
        line.send(b"34\n")

    with board(script) as line:
        done = cli(
            "record",
            "--model",
            plant,
            "--port",
            line.path,
            "--protocol",
            "text",
            "--samples",
            3,
            "--out",
            tmp_path / "r.csv",
            "--json",
        )
    assert json.loads(done.out)["samples"] == 3
    assert (tmp_path / "r.csv").read_text().endswith("\n0.2,0.0,1.234\n")


def test_a_line_that_never_ends_meets_a_deadline(cli, policy):
    def script(line):
        while not line.done.wait(0.01):
            line.send(b"1" * 20)

    with board(script) as line:
        done = cli("hil", policy, "--port", line.path, "--protocol", "text", "--wait", 0.5)
    assert (done.code, done.err.count("\n")) == (1, 1)
    assert "no sample came" in done.err


RAW = {"torque": "torque/2", "gyro": "sqrt(a - 1) * b"}


@pytest.mark.parametrize(
    ("data", "columns"),
    [
        (printed("{t},3,{k},1", "time,b,a,torque\n"), {}),
        (printed("A:{k} torque:1 B:3"), {}),
        (printed("{ms} 1 {k} 3"), {"torque": 2, "a": 3, "b": 4}),
    ],
)
def test_signals_are_worked_out_from_what_a_board_prints(data, columns):
    found = TextLink(pendulum(signals=RAW, columns=columns)).samples(data)
    expected = [[0.5, np.nan], *([0.5, 3 * k**0.5] for k in range(29))]
    np.testing.assert_allclose([[*sample.u, *sample.y] for sample in found], expected)


def test_a_simulated_board_prints_finished_signals(cli, plant, tmp_path):
    def recorded(name):
        options = ["--protocol", "text", "--samples", 20, "--out", tmp_path / name]
        assert cli("record", "--model", plant, "--port", "sim://pendulum", *options).code == 0
        return (tmp_path / name).read_text().splitlines()

    plain = recorded("plain.csv")
    plant.write_text(plant.read_text() + '[signals]\ngyro = "gyro*pi/180"')
    assert recorded("signals.csv") == ["time,torque,gyro (finished)", *plain[1:]]
