"""What happens on Windows, with stand-ins for its libraries and its console."""

import ctypes
import io
import queue
import signal
import sys
import threading
from types import SimpleNamespace

import pytest

from labseq.cli import main
from labseq.drivers import operating_system
from labseq.drivers.interfaces import Direction
from labseq.drivers.stopping import stopping_on_signals
from labseq.procedures.setup import Setup

CTRL_C, CLOSE = 0, 2
WM_QUIT, WM_QUERYENDSESSION, WM_ENDSESSION = 0x12, 0x11, 0x16


class Windows:
    """Each function is called through ctypes, so that its declared types are tried too."""

    def __init__(self):
        self.handlers, self.windows, self.messages = [], {}, queue.Queue()
        self.has_console = True

    def WinDLL(self, name):
        return self

    def __getattr__(self, name):
        body = getattr(type(self), f"_{name}")

        def function(*arguments):
            signature = ctypes.CFUNCTYPE(function.restype, *function.argtypes)
            return signature(lambda *given: body(self, *given))(*arguments)

        return function

    WINFUNCTYPE = staticmethod(ctypes.CFUNCTYPE)

    def _SetConsoleCtrlHandler(self, address, add):
        if self.has_console:
            (self.handlers.append if add else self.handlers.remove)(address)
        return self.has_console

    def _CreateWindowExW(self, extended, kind, title, style, x, y, width, height, parent, *rest):
        is_hidden_and_told_of_a_log_off = kind == "STATIC" and style == 0 and parent is None
        return 77 * is_hidden_and_told_of_a_log_off

    def _SetWindowLongPtrW(self, window, index, address):
        self.windows[window] = address
        return index == -4

    def _DefWindowProcW(self, *message):
        return 1

    def _GetMessageW(self, *arguments):
        types = ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_uint, ctypes.c_size_t, ctypes.c_ssize_t
        while (message := self.messages.get(timeout=60))[0] != WM_QUIT:
            number, value, then = message
            ctypes.CFUNCTYPE(*types)(self.windows[77])(77, number, value, 0)
            then()
        return 0

    def _PostThreadMessageW(self, thread, *message):
        self.messages.put(message)
        return True

    def _DestroyWindow(self, window):
        return bool(self.windows.pop(window))

    def console_event(self, event):
        return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint)(self.handlers[-1])(event)

    def close_console(self, kill):
        threading.Thread(target=lambda: (self.console_event(CLOSE), kill())).start()

    def log_off(self, kill):
        self.messages.put((WM_ENDSESSION, 1, kill))


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(operating_system, "WINDOWS", True)
    monkeypatch.setattr(operating_system, "_ctypes", Windows())
    return operating_system._ctypes


@pytest.mark.parametrize("ending", [Windows.close_console, Windows.log_off])
def test_the_heater_is_off_before_windows_ends_the_process(windows, ending):
    stopped, at_the_kill = threading.Event(), queue.Queue()
    with (
        pytest.raises(KeyboardInterrupt),
        stopping_on_signals(stopped.set) as should_stop,
        Setup("mock-chip", fast=True).connect(should_stop) as connection,
    ):
        connection.bench.measure(Direction(3), 0.1)
        assert connection.mock.physics.amperes > 0
        ending(windows, lambda: at_the_kill.put(connection.mock.physics.amperes))
        assert stopped.wait(60)
        connection.bench.measure(Direction(3), 100)
    assert at_the_kill.get(timeout=60) == 0
    assert (windows.handlers, windows.windows) == ([], {})


def test_ctrl_c_is_left_to_python_and_a_cancelled_log_off_stops_nothing(windows):
    heard = threading.Event()
    with stopping_on_signals() as should_stop:
        windows.messages.put((WM_QUERYENDSESSION, 0, lambda: None))
        windows.messages.put((WM_ENDSESSION, 0, heard.set))
        assert heard.wait(60)
        assert not windows.console_event(CTRL_C)
        assert not should_stop()


def test_a_refusal_by_windows_is_a_warning(windows, caplog):
    windows.has_console = False
    with stopping_on_signals() as should_stop:
        assert not should_stop()
    assert "when the console closes; stop a run with Ctrl-C" in caplog.text


@pytest.mark.parametrize("number", operating_system.STOP_SIGNALS)
def test_each_signal_asks_to_stop_and_is_raised_only_afterwards(number):
    earlier, seen = signal.signal(number, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), stopping_on_signals() as should_stop:
            signal.raise_signal(number)
            seen.append(should_stop())
    finally:
        assert signal.signal(number, earlier) is signal.default_int_handler
    assert seen == [True]


def test_the_parser_is_told_to_expand_nothing(monkeypatch):
    given = SimpleNamespace()
    monkeypatch.setattr(sys.modules["labseq.cli.app"], "app", lambda _, **k: vars(given).update(k))
    main(["benches"])
    assert given.windows_expand_args is False


def test_paths_are_expanded_and_notes_are_not(windows, labseq, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE", "PUBLIC"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("FOLDER", "data")
    assert labseq("init mock-chip --out ~/chip.toml").status == 0
    run = "run phase --bench c*.toml --tolerance 0.1 --fast --seed 1 --out ~/$FOLDER"
    assert labseq(run, "--notes", "~5 mW, $FOLDER *").status == 0
    (record,) = (tmp_path / "data").glob("*.json")
    assert "~5 mW, $FOLDER *" in record.read_text(encoding="utf-8")
    assert labseq("replay data/*.csv").status == 0
    several = labseq("replay data/*")
    assert (several.status, "matches 2 files" in several.err) == (2, True)


def test_all_output_survives_a_cp1252_console(tmp_path, monkeypatch):
    def output_of(words, status=0):
        streams = [io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in range(2)]
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as ended:
            patch.setattr("sys.stdout", streams[0])
            patch.setattr("sys.stderr", streams[1])
            main(words.split())
        text = "".join(stream.buffer.getvalue().decode("cp1252") for stream in streams)
        assert ended.value.code == status, text
        return text

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.raiseExceptions", True)
    names = output_of("--help").partition("Commands:")[2].split("\n\n")[0].splitlines()
    commands = [f"{line.split()[0]} --help" for line in names if line[2:3].isalpha()]
    assert "safe --help" in commands
    commands += [
        "benches",
        "init mock-nv",
        "check --bench mock-chip --fast",
        "safe --bench mock-nv --fast",
        "calibrate --bench mock-waveplate --fast --mock phase=0",
        "plan phase --bench mock-nv --tolerance 0.05 --rate 1000 --visibility 0.2",
        "run phase --bench mock-nv --tolerance 0.1 --fast --seed 1",
        "run purity --bench mock-tomography --tolerance 0.1 --fast --seed 1 --out purity",
    ]
    for words in commands:
        assert "\\u" not in output_of(words), words
    assert "\\u" not in output_of(
        f"replay {next(tmp_path.glob('purity/*.csv')).relative_to(tmp_path)}"
    )
    assert "\\u03b8" in output_of("check --bench θ.toml", status=2)
