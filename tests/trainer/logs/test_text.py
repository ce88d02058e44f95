import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qnnobs import InputError
from qnnobs.trainer.logs.description import describe
from tests.trainer.logs.forms import ROWS, csv, lines, read

LVM = (
    "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n***End_of_Header***\t\n\t\n"
    "{0}{1}\n\t\n{0}{2}\n"
)
SEGMENT = (
    "Channels\t2\t\nSamples\t15\t15\t\nX0\t0,0\t0,0\nDelta_X\t0,1\t0,1\n"
    "***End_of_Header***\nX_Value\ttorque\tgyro\tComment\n"
)
LVM_ROWS = [line.replace(".", ",") for line in lines("\t{u}\t{y}")]

FORMS = {
    "clean": csv(),
    "no final line end": csv().rstrip(),
    "double spaced": csv().replace("\n", "\r\r\n"),
    "excel hint": "sep=;\n" + csv().replace(",", ";"),
    "title with as many cells": "rig,two,evening\n" + csv(),
    "boot text below the header": csv(header="time torque gyro\ngyro is ready", row="{t} {u} {y}"),
    "numbers in the preamble": "Rate,10\nSamples,30,30\n" + csv(),
    "footer": csv() + "\nmean,,\nend of log\n",
    "empty rows": csv(header="time,torque,gyro\n,,") + ",,\n,,\n",
    "units row": csv(header="gyro,time,torque\nrad/s,ms,N m", row="{y},{ms},{u}"),
    "units in spaced names": csv(header="Time (ms) Torque (N m) Gyro [rad/s]", row="{ms} {u} {y}"),
    "suffixes": csv(header="t_us,Torque_Nm,gyro / rad/s", row="{ms}000,{u},{y}"),
    "micro sign": csv(header="time (µs),torque,gyro", row="{ms}000,{u},{y}").encode("cp1252"),
    "header typed with commas": csv(row="{t}\t{u}\t{y}"),
    "line breaks in cells": csv(header='time,"torque\n(N m)",gyro,note', row='{t},{u},{y},"a\nb"'),
    "labels and a status": csv(header="", row="t:{t},OK,torque:{u},gyro:{y},running"),
    "a note on the first row only": csv(header="time,torque,gyro,note").replace(
        "\n0.1,", ",x\n0.1,"
    ),
    "a title but no header": csv(header="Pendulum test run"),
    "phone app": csv(header="time,seconds_elapsed,torque,gyro", row="17{ms:017},{t},{u},{y}"),
    "pandas index": csv(header=",time,torque,gyro", row="{k},{t},{u},{y}"),
    "temperature called T": csv(header="T (degC),gyro,torque,millis", row="21,{y},{u},{ms}"),
    "quoted decimal commas": csv(row='"{t}";"{u}";"{y}"').replace(".", ",").replace(";", ","),
    "thousands": csv(header="time (ms);torque;gyro", row="{grouped};{u};{y}"),
    "unicode minus": csv().replace("-", "\N{MINUS SIGN}"),
    "fortran exponents": csv(row="{t},{u}D+00,{y}D+00"),
    "utf-16 without a mark": csv().encode("utf-16-be"),
    "utf-32": csv().encode("utf-32"),
    "colours": csv(row="\x1b[32m{t},{u},{y}\x1b[0m"),
    "bracketed clock": csv(row="[2026-03-02 10:15:00.123] {t},{u},{y}"),
    "labels with spaces and units": csv(
        header="boot: 1", row="Time: {ms} ms  gyro = {y} rad/s  torque: {u}"
    ).replace("Time:", "millis:"),
    "json lines": csv(header="", row='{{"t": {t}, "gyro": {y}, "torque": {u}}}'),
    "iso with a space": csv(
        header="when torque gyro", row="2026-03-02 10:15:{t:06.3f}+01:00 {u} {y}"
    ),
    "local date": csv(header="Date;torque;gyro", row="02/03/2026 1:15:{t:06.3f} PM;{u};{y}"),
    "header only in mid-stream": "\n".join(
        [*lines("{y},{t},{u}")[:9], "gyro,time,torque", *lines("{y},{t},{u}")[9:]]
    ),
    "a matrix": csv(header="time torque gyro\n", row="  {t}  {u}  {y};")
    .replace("  0.0 ", "[ 0.0 ", 1)
    .removesuffix(";\n")
    + "]",
    "a matrix with a name": "log = [" + ";\n".join(lines("{t}, {u}, {y}")) + "];\n",
    "quoted lines": csv(header='"time,torque,gyro"', row='"{t},{u},{y}"'),
    "quoted lines, by a spreadsheet": csv('"time,""torque"",gyro";;', '"{t},""{u}"",{y}";;'),
    "sums at the side": csv("gyro,time,torque,,", "{y},{t},{u},,").replace(",,\n0", ",,7\n0"),
    "a full column with no name": csv("gyro,time,torque,", "{y},{t},{u},{u}"),
    "a title that names the time": "Time,local,,\n" + csv("x,gyro,torque,n", "{t},{y},{u},1"),
    "no header or time": csv(header="", row="{u} {y}"),
    "labview in segments": LVM.format(SEGMENT, "\n".join(LVM_ROWS[:15]), "\n".join(LVM_ROWS[15:])),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    log = read(tmp_path, FORMS[form])
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), ROWS)
    np.testing.assert_allclose(np.diff(log.time), 0.1)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.randoms(use_true_random=True))
def test_a_random_log_in_a_random_form_reads_back_equal(tmp_path, random):
    rng, pick = np.random.default_rng(random.getrandbits(32)), random.choice
    style = pick(["{!r}", "{:.4f}", "{:.6e}", "{:+.2f}", "{:.0f}"])
    cells = [
        [style.format(v) for v in row]
        for row in (rng.normal(size=(random.randint(30, 60), 2)) * pick([1, 1e3])).tolist()
    ]
    delimiter, headed = pick([",", ";", "\t", " ", ", ", "   "]), random.random() < 0.8
    unit, step = (
        pick([("", 0.1), (" (s)", 0.1), (" [ms]", 100), ("_us", 100_000)]) if headed else ("", 0.1)
    )
    rows = [[f"{(k + 7) * step:.10g}", *row] for k, row in enumerate(cells)]
    if "," not in delimiter and random.random() < 0.5:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    names = [pick([str, str.upper, str.title])(name) for name in ("time" + unit, "torque", "gyro")]
    order = random.sample(range(3), 3) if headed else range(3)
    quote, extra = pick(["", '"']), pick([[], [""], ["ok"]]) if delimiter.strip(" ") else []
    prefix = pick(["", "12:00:01.250 -> "])

    def line(row):
        return prefix + delimiter.join([quote + row[i] + quote for i in order] + extra)

    text = [line(row) for row in rows]
    for junk in random.sample(
        ["", "# a comment", "sensor ready", rows[3][0], line(names) * headed], 3
    ):
        text.insert(random.randrange(len(text)), junk)
    text = pick([[], ["Prüfstand"]]) + [line(names)] * headed + text
    data = (
        pick(["\n", "\r\n", "\r"])
        .join([*text, ""])
        .encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )
    log = read(tmp_path, data)
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.array(cells, float))


def test_a_log_longer_than_one_chunk_keeps_its_line_numbers(tmp_path):
    text = [f"{k / 10},{k},{k % 7}" for k in range(100_000)]
    text[90_000] = "9000.0,900"
    with pytest.warns(match=r"1 torn line\(s\) \(line 90002\)"):
        log = read(tmp_path, "\n".join(["time,torque,gyro", *text]))
    np.testing.assert_array_equal(log.u[log.recorded, 0], np.delete(np.arange(100_000), 90_000))


def test_empty_outputs_are_missing_and_empty_inputs_held(tmp_path):
    text = lines()
    text[3:7] = ["0.3,1,", "0.4,,NaN", "0.5,#N/A,inf", "0.6,2,-0.80.4"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = read(tmp_path, "\n".join(["time,torque,gyro", *text]))
    assert log.u[3:7, 0].tolist() == [1, 1, 1, 1]
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [3, 4, 5, 6]
    said = " ".join(str(warning.message) for warning in caught)
    assert all(
        part in said for part in ("3 missing input", "4 missing value(s) of 'gyro'", "at line 8")
    )


def test_a_last_line_cut_inside_its_last_number(tmp_path):
    assert len(read(tmp_path, csv(row="{t},{u:.4f},{y:.4f}")[:-4]).y) == len(ROWS) - 1


def test_one_column(tmp_path):
    free = {"B": None, "D": None, "u0": None, "inputs": []}
    assert read(tmp_path, "gyro\n1,5\n2,25\n-3,5\n", **free).y[:, 0].tolist() == [1.5, 2.25, -3.5]
    np.testing.assert_array_equal(
        read(tmp_path, "gyro\n1\n2\n\n3\n4\n5\n6\n\n", **free).y[:4, 0], [1, 2, np.nan, 3]
    )


def test_a_stated_header_that_is_absent_is_not_replaced_silently(tmp_path):
    with pytest.warns(match="no column 'filtered', so 'gyro' is read from 3 'gyro'"):
        read(tmp_path, csv(), columns={"gyro": "filtered"})


def test_columns_by_header_and_position(tmp_path):
    text = csv(header="a,b,stamp", row="{y},{u},{t}")
    log = read(tmp_path, text, columns={"time": "Stamp", "gyro": 1, "torque": "B"})
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), ROWS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            csv(header="time,torque,gyro_x"),
            "no column for 'gyro'.*1 'time', 2 'torque', 3 'gyro_x'",
        ),
        (
            csv(header="time,torque,gyro (deg/s),gyro (rad/s)", row="{t},{u},{y},{y}"),
            "several columns fit",
        ),
        (csv(header="gyro,torque", row="{t},{y},{u}"), "line 1 looks like a header"),
        (csv(header="", row="{t},{y}"), "column 1 looks like the time"),
        (csv() + csv(header="time,gyro,torque"), "line 32: the columns change"),
        (csv(row="{t},{u},{y} rad/s"), "holds text such as"),
        (
            "time,torque,gyro\n" + "".join(f"{k},1,{'(2)' if k % 3 else 2}\n" for k in range(30)),
            "holds text such as '.2.'",
        ),
        (csv(row="{t},,{y}"), "'torque' has no values"),
        (csv() + "\n".join(lines("{t},{u},{y},1,2")[:20]), "too much would be passed over"),
        (csv(header="time\ttorque\tgyro", row="{k}\t1,234\t5"), "decimals or thousands"),
        (csv(header="", row="a{k}:1\nb{k}:2"), "on one line"),
        ("time,torque,gyro\n", "no rows of numbers"),
        ("", "empty"),
        ("1," * 40_000, "over 65,536 characters"),
        (("1," * 2000 + "\n") * 3, "limit is 1,000"),
    ],
    ids=range(15),
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=f"log: .*{message}"):
        read(tmp_path, text)


def test_describing_an_irregular_log(tmp_path):
    (tmp_path / "log").write_text(
        "boot\nt (s),v [V],note\n0,1,a\n.01,2,b\n.02,,c\n.05,4,d\n.05,5,e\n9,6,f\n"
    )
    facts = describe(tmp_path / "log")
    assert [facts[key] for key in ("rows", "dt", "gaps", "runs", "passed_over")] == [
        5,
        0.01,
        2,
        2,
        1,
    ]
    assert facts["columns"][1] == {
        "name": "v [V]",
        "unit": "V",
        "kind": "number",
        "min": 1,
        "max": 6,
        "empty": 1,
    }
    assert facts["columns"][2]["kind"] == "text"
