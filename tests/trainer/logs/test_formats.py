"""Workbooks, JSON and MATLAB's other files, each written by another library than reads it."""

import io
import json
import struct
import sys
import tracemalloc
import warnings
import zlib
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from qnnobs import InputError
from qnnobs.trainer.logs import table
from qnnobs.trainer.logs.containers import reader_process
from qnnobs.trainer.logs.description import describe
from tests.support import run
from tests.trainer.logs.forms import ROWS, assert_is_the_log, csv, read, saved, zipped

T, (U, Y) = np.arange(30) / 10, ROWS.T
NAMES, CELLS = ["time", "torque", "gyro"], np.column_stack([T, ROWS]).tolist()
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in CELLS]
MOMENTS = [datetime(2026, 3, 4, 23, 59, 59) + timedelta(seconds=t) for t in T]
V73 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("log")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    return saved(book.save)


def ods(rows):
    def cell(x):
        if isinstance(x, str):
            text = f"<text:p>{x}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{x}"/>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = (
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"'
        for x in ("office", "table", "text")
    )
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {' '.join(spaces)}><office:body>"
            f'<office:spreadsheet><table:table table:name="log">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def hdf5(fill):
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as contents:
        fill(contents)
    return V73 + file.getvalue()[len(V73) :]


def plain_v73(contents):
    for name, values in zip(NAMES, (T, U, Y), strict=True):
        contents.create_dataset(name, data=values[None]).attrs["MATLAB_class"] = np.bytes_("double")


def structs(*items):
    return np.array([tuple(item.values()) for item in items], [(key, object) for key in items[0]])


def dspace(*rasters):
    times = [{"Name": "HostService", "Data": time, "Unit": "s"} for time, _ in rasters]
    signals = [
        {"Name": name, "Data": values, "XIndex": i, "Path": f"Model Root/{i}"}
        for i, (_, named) in enumerate(rasters, 1)
        for name, values in named.items()
    ]
    return saved(savemat, {"rec1": {"X": structs(*times), "Y": structs(*signals), "Note": "x"}})


FORMS = {
    "xlsx": lambda: xlsx(notes=[["Rig", 3]], log=[["Trial 1"], [], NAMES, ["s", "Nm"], *CELLS]),
    "xlsx with dates": lambda: xlsx(log=[NAMES, *zip(MOMENTS, U, Y, strict=True)]),
    "a sheet for each sensor": lambda: xlsx(
        motor=[["t (s)", "torque"], *zip(T, U, strict=True)],
        imu=[["t (ms)", "gyro"], *zip(T * 1000, Y, strict=True)],
    ),
    "csv pasted into a sheet": lambda: xlsx(log=[[line] for line in csv().splitlines()]),
    "xlsx with decimal commas as text": lambda: xlsx(
        log=[NAMES, *([x if x % 1 == 0 else str(x).replace(".", ",") for x in r] for r in CELLS)]
    ),
    "xls": lambda: xls([NAMES, *CELLS]),
    "ods": lambda: ods([NAMES, *CELLS]),
    "v4": lambda: saved(savemat, {"data": np.array([T, U, Y])}, format="4"),
    "v7.3": lambda: hdf5(plain_v73),
    "dspace": lambda: dspace((T, {"torque": U, "gyro": Y})),
    "dspace with two rasters": lambda: dspace(
        (np.arange(300) / 100, {"current": np.ones(300)}), (T, {"torque": U, "gyro": Y})
    ),
    "a structure for each sensor": lambda: saved(
        savemat, {"a": {"time": T, "torque": U}, "b": {"time": T + 1e-3, "gyro": Y}}
    ),
    "a structure for each sample": lambda: saved(savemat, {"log": structs(*RECORDS)}),
    "json rows": lambda: json.dumps(CELLS, indent=2),
    "json rows under a comment": lambda: "// run 3\n" + json.dumps(CELLS, indent=2),
    "json rows on one line": lambda: json.dumps([NAMES, *CELLS]),
    "json rows in two arrays": lambda: json.dumps({"up": CELLS[:15], "down": CELLS[15:]}, indent=1),
    "json records": lambda: json.dumps({"rig": {"id": 3}, "samples": RECORDS}, indent=2),
    "json columns": lambda: json.dumps(
        {"time": list(map(str, MOMENTS)), "torque": [*U], "gyro": [*Y]}
    ),
    "json with dt": lambda: json.dumps(
        {"dt": 0.1, "rows": [{"torque": u, "gyro": y} for u, y in ROWS]}
    ),
    "json signals": lambda: json.dumps(
        [{"name": name, "data": [*x]} for name, x in zip(NAMES, (T, U, Y), strict=True)]
    ),
    **{
        f"pandas {way}": lambda way=way: pd.DataFrame(RECORDS).to_json(orient=way)
        for way in ("columns", "split", "records", "table", "index")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    if "v7.3" in form:
        pytest.importorskip("matio")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_is_the_log(read(tmp_path, FORMS[form]()))
    assert not [warning for warning in caught if "no time column" in str(warning.message)]


def opaque(kind, **properties):
    wrapped = {k: np.array([x]) if isinstance(x, str) else x for k, x in properties.items()}
    return pytest.importorskip("matio.utils.matclass").MatlabOpaque(wrapped, kind)


def timeseries(data, time=None, name=""):
    even = {
        "Start_": np.zeros((1, 1)),
        "Increment_": np.full((1, 1), 100.0),
        "Length": np.full((1, 1), 30.0),
    }
    stated = {"Time_": np.zeros((0, 0)) if time is None else time[:, None] * 1000}
    about = opaque("tsdata.timemetadata", Units="milliseconds", **even, **stated)
    return opaque("timeseries", Name=name, Data_=data, TimeInfo=about)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects(tmp_path, version):
    signal = opaque(
        "Simulink.SimulationData.Signal", Name="gyro", Values=timeseries(Y[None, None], T)
    )
    frame = pd.DataFrame({"heat": T**2}, pd.to_timedelta(T, "s"))
    contents = {"torque": timeseries(U[:, None], name="unnamed"), "logged": signal, "tt": frame}
    pytest.importorskip("matio").save_to_mat(tmp_path / "x.mat", contents, version=version)
    log = read(tmp_path, (tmp_path / "x.mat").read_bytes(), references={"angle": "heat"})
    assert_is_the_log(log)
    np.testing.assert_allclose(log.references["angle"], T**2)


def test_a_name_in_two_sheets_is_said_and_either_can_be_chosen(tmp_path):
    book = xlsx(first=[NAMES, *([t, 0, 1] for t in T[:20])], second=[NAMES, *CELLS])
    with pytest.warns(match="'torque' is read from 'first'.*'second torque'"):
        log = read(tmp_path, book, columns={"torque": "second torque", "gyro": "second gyro"})
    assert_is_the_log(log)
    assert log.where(29) == "row 31"


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.randoms(use_true_random=True))
def test_a_random_log_in_a_random_format_reads_back_equal(tmp_path, random):
    rng, pick = np.random.default_rng(random.getrandbits(32)), random.choice
    count = random.randint(25, 60)
    u, y = (rng.normal(size=(2, count)) * pick([1e-6, 1, 1e4])).round(pick([3, 12])) + 0.0
    y[rng.integers(1, count, 2)] = np.nan
    t = (np.arange(count) + pick([0, 17])) / 10
    rows = [[None if x != x else x for x in row] for row in np.column_stack([t, u, y]).tolist()]
    named, indent = dict(zip(NAMES, (t, u, y), strict=True)), pick([None, 0, 2])
    data = pick(
        [
            lambda: json.dumps(rows, indent=indent),
            lambda: json.dumps([dict(zip(NAMES, row, strict=True)) for row in rows], indent=indent),
            lambda: json.dumps({"log": {k: x.tolist() for k, x in named.items()}}, indent=indent),
            lambda: saved(savemat, named, format="4", oned_as=pick(["row", "column"])),
            lambda: dspace((t, {"gyro": y, "torque": u})),
            lambda: dspace((t, {"torque": u}), (t + 1e-3, {"gyro": y})),
        ]
        * 4
        + [lambda: xls([NAMES, *rows])]
    )()
    log = read(tmp_path, data)
    np.testing.assert_array_equal([log.time, log.u[:, 0], log.y[:, 0]], [t, u, y])


def stray_cell(corner):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active[corner] = 1
    return saved(book.save)


def promising(count):
    """A small v7 file whose one array would unpack to `count` bytes."""
    tags = struct.pack("<14I", 14, 48 + count, 6, 8, 8, 0, 5, 8, count, 1, 0x10001, 120, 1, count)
    packed = zlib.compress(tags + bytes(10**6))
    return saved(savemat, {})[:128] + struct.pack("<II", 15, len(packed)) + packed


REFUSED = {
    "numbers in binary": (lambda: np.sin(np.arange(999.0)).tobytes(), "binary file"),
    "counts in binary": (lambda: np.arange(9999, dtype=np.int32).tobytes(), "binary file"),
    "noise": (lambda: np.random.default_rng(0).bytes(9999), "binary file"),
    "a bag": (lambda: b"#ROSBAG V2.0\n1,2,3\n", "ROS bag"),
    "an archive": (lambda: zipped({"log.csv": csv()}), "zip archive. Unpack"),
    "json cut short": (lambda: json.dumps(CELLS, indent=2)[:900], "JSON is damaged at line"),
    "json too deep": (lambda: "[" * 50_000, "too deep"),
    "json without samples": (lambda: '{"a": "b"}', "no arrays"),
    "a workbook cut short": (lambda: xls([NAMES, *CELLS])[:1500], "damaged"),
    "a workbook of words": (lambda: xlsx(a=[NAMES]), "sheet 'a': no rows of numbers"),
    "a stray cell": (lambda: stray_cell("XFD1048576"), "spans A1:XFD1048576.*stray cell"),
    "a stray cell that would take 3 GB": (lambda: stray_cell("CL1000000"), "A1:CL1000000.*stray"),
    "a huge v7": (lambda: promising(4 * 10**8), "at most 200,000,000 values"),
    "a huge v7.3": (
        lambda: hdf5(lambda f: f.create_dataset("x", (10**5, 10**5), "f8", compression="gzip")),
        "at most 200,000,000 values",
    ),
    "a v7.3 that points elsewhere": (
        lambda: hdf5(lambda f: f.update(x=h5py.ExternalLink("absent.h5", "x"))),
        "points elsewhere",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(tmp_path, case):
    if "v7.3" in case:
        pytest.importorskip("matio")
    data, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read(tmp_path, data())


@pytest.mark.parametrize(
    "save", [np.savez_compressed, lambda file, **x: savemat(file, {"s": x}, do_compression=True)]
)
def test_the_limit_is_met_before_the_memory_is_taken(tmp_path, monkeypatch, save):
    data = saved(save, **dict.fromkeys("abcdefg", np.zeros(3 * 10**6, np.int8)))
    monkeypatch.setattr(table, "MAX_LOG_VALUES", 2 * 10**7)
    tracemalloc.start()
    with pytest.raises(InputError, match="at most"):
        read(tmp_path, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6


def test_a_capture_that_opens_with_noise_is_still_text(tmp_path):
    noise = bytes(byte for byte in np.random.default_rng(0).bytes(400) if byte not in b'"')
    assert_is_the_log(read(tmp_path, b"x" + noise + b"\n" + csv().encode()))


def test_a_text_log_imports_no_other_reader(tmp_path):
    read(tmp_path, csv())
    script = f"import sys; from {describe.__module__} import *; describe({str(tmp_path / 'log')!r})"
    loaded = run(sys.executable, "-c", f"{script}; print(*sys.modules)").split()
    assert not {"scipy", "pandas", "h5py", "matio", "python_calamine", "subprocess"} & set(loaded)


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
@pytest.mark.parametrize("index", ["rows", "seconds", "dates"])
def test_a_pandas_index_orders_the_rows_and_may_be_the_time(tmp_path, orient, index):
    frame = pd.DataFrame(ROWS, columns=["torque", "gyro"])
    if index == "rows":
        frame["time"] = frame.index / 10
    else:
        dates = pd.date_range("2026-03-04", periods=len(ROWS), freq="100ms")
        frame.index = dates if index == "dates" else frame.index / 10 + 9
    document = json.loads(frame.to_json(orient=orient, date_format="iso"))
    assert_is_the_log(read(tmp_path, json.dumps(document, sort_keys=True)))
    with pytest.raises(InputError, match=r"sample time is 0\.1 s"):
        read(tmp_path, json.dumps(document), dt=0.5)


def test_far_cells_that_take_no_memory_are_let_be(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(xlsx(log=[NAMES, *CELLS], hidden=[[1]])))
    book["log"]["XFD1048576"].number_format = "0.00"
    book["hidden"]["XFD1048576"], book["hidden"].sheet_state = 1, "hidden"
    assert_is_the_log(read(tmp_path, saved(book.save)))


def test_a_reader_is_stopped_where_the_system_has_no_limits(tmp_path, monkeypatch):
    (tmp_path / "greedy.py").write_text(f"""
import resource, time
import {reader_process.__name__} as reader

def take(megabytes):
    resource.setrlimit(resource.RLIMIT_DATA, (resource.getrlimit(resource.RLIMIT_DATA)[1],) * 2)
    resource.setrlimit = lambda *_: None
    reader._BASE_BYTES = 200_000_000
    reader.set_limits(0)
    taken = b"x" * (int(megabytes) << 20)
    time.sleep(0.1 + int(megabytes) / 30)
    return len(taken) >> 20
""")
    monkeypatch.syspath_prepend(tmp_path)
    from greedy import take

    assert reader_process.run(take, "1") == 1
    with pytest.raises(InputError, match="far more memory"):
        reader_process.run(take, "300")


def test_simulinks_stream_is_passed_over_or_named(tmp_path):
    pytest.importorskip("matio")

    def with_stream(*dropped):
        def fill(contents):
            plain_v73(contents)
            contents["#sigstream#/#nRecords#"] = np.ones(1, np.uint64)
            for name in dropped:
                del contents[name]

        return hdf5(fill)

    assert_is_the_log(read(tmp_path, with_stream()))
    for dropped in (NAMES, NAMES[1:]):
        with pytest.raises(InputError, match="only in Simulink's own stream"):
            read(tmp_path, with_stream(*dropped))


def test_without_mat_io_only_the_files_that_need_it_are_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    assert_is_the_log(read(tmp_path, FORMS["dspace"]()))
    objects = saved(savemat, {"x": MatlabObject(np.zeros(1, [("a", float)]), "thing")})
    for data, cause in ((FORMS["v7.3"](), "v7.3"), (objects, "objects")):
        with pytest.raises(InputError, match=f"{cause}.*save -v7.*pip install mat-io"):
            read(tmp_path, data)
