import ast
import io
from pathlib import Path

import pytest

from labseq.drivers.transcript import Transcript, transcribing
from labseq.procedures.check import check
from labseq.procedures.setup import Setup, serve

CARD = Path(__file__).with_name("benches") / "daqmx.toml"


def entries(path):
    """The time, address, mark and content of each."""
    lines = path.read_text(encoding="ascii").splitlines()
    return [line.split(maxsplit=3) for line in lines if not line.startswith("#")]


def joined(path, resource, mark):
    return b"".join(ast.literal_eval(e[3]) for e in entries(path) if e[1:3] == [resource, mark])


def test_every_byte_is_there_in_order(tmp_path):
    setup = Setup("mock-heralded", fast=True)
    mock, path = setup.new_mock(), tmp_path / "wire.txt"
    setup.new_mock = lambda: mock
    said = {resource: [] for resource in mock.emulators}
    for resource, unit in mock.emulators.items():
        unit.reply = lambda data, r=resource, reply=unit.reply: (said[r].append(data), reply(data))
    with transcribing(path):
        assert check(setup).ok
    for resource, unit in mock.emulators.items():
        assert joined(path, resource, ">") == b"".join(unit.requests)
        assert joined(path, resource, "<") == b"".join(said[resource])
    times_s = [float(entry[0]) for entry in entries(path)]
    assert times_s == sorted(times_s)
    assert times_s[-1] == pytest.approx(mock.timeline.now_s(), abs=0.1)


def test_a_failed_check_leaves_its_bench_its_noise_and_its_findings(labseq, tmp_path):
    command = "check --bench mock-chip --fast --mock lasting=garbage --transcript wire.txt"
    assert labseq(command).status == 1
    text = (tmp_path / "wire.txt").read_text(encoding="ascii")
    for part in ('# driver = "Keithley2400"', "pyvisa ", "> b'*IDN?\\n'", "\\x", "# PROBLEM"):
        assert part in text
    assert "already exists" in labseq(command).err


def test_a_port_that_will_not_open_is_noted(labseq, tmp_path):
    labseq("check --bench mock-waveplate --fast --mock outage=99 --transcript wire.txt")
    assert any("ConnectionRefusedError" in entry[3] for entry in entries(tmp_path / "wire.txt"))


def test_a_reply_that_comes_in_pieces_shares_a_line():
    transcript = Transcript(file := io.StringIO())
    for time_s, piece in [(1, b"50"), (1.001, b"12\r"), (2, b"late")]:
        transcript.add(time_s, "COM3", "<", piece)
    transcript.flush()
    assert [line.split()[::3] for line in file.getvalue().splitlines()] == [
        ["1.0000", "b'5012\\r'"],
        ["2.0000", "b'late'"],
    ]


def test_it_works_in_real_time(labseq, tmp_path):
    with serve("mock-chip", pty=False) as (text, mock):
        (tmp_path / "served.toml").write_text(text, encoding="utf-8")
        labseq("check --bench served.toml --transcript wire.txt")
    assert b"MODEL 2400" in joined(tmp_path / "wire.txt", mock.addresses["GPIB0::24::INSTR"], "<")


@pytest.mark.parametrize(
    ("bench", "call"),
    [("mock-tomography", "setTriggerLevel(1, 0.5)"), (CARD, "ci_count_edges_term = '/Dev1/PFI")],
)
def test_a_vendors_library_is_followed_call_by_call_and_works_as_ever(bench, call, tmp_path):
    with transcribing(tmp_path / "wire.txt"):
        followed = check(Setup(bench, fast=True))
    assert followed == check(Setup(bench, fast=True))
    assert any(call in entry[3] for entry in entries(tmp_path / "wire.txt"))
