"""What differs between Windows and the rest. Checked against stand-ins, not on Windows."""

import ctypes
import glob
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from ctypes import c_int, c_size_t, c_ssize_t, c_uint, c_void_p, c_wchar_p
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

WINDOWS = sys.platform == "win32"
STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
LONGEST_DELAY_S = 20.0  # Windows usually ends the process after 5 s anyway

_CLOSE_EVENT, _LOGOFF_EVENT, _SHUTDOWN_EVENT = 2, 5, 6
_WM_QUIT, _WM_ENDSESSION = 0x0012, 0x0016
_GWLP_WNDPROC = -4
_MESSAGE_BYTES = 64  # room for a MSG
_WINDOW_MESSAGE = (c_void_p, c_uint, c_size_t, c_ssize_t)

_ctypes: Any = ctypes  # its Windows names are absent elsewhere


def shared_folder() -> Path:
    """One in which every account can write. The temporary folder is often each user's own."""
    return Path(os.environ.get("PUBLIC", r"C:\Users\Public") if WINDOWS else "/tmp")


def expand_path(typed: str) -> str:
    """Do for one path what a Windows shell leaves undone: `~`, variables and wildcards."""
    path = os.path.expanduser(typed)  # noqa: PTH111 - Path's raises for an unknown user
    if not WINDOWS or os.path.lexists(path):
        return path
    path = os.path.expandvars(path)
    matches = sorted(glob.glob(path, recursive=True))  # noqa: PTH207 - it may be absolute
    if len(matches) > 1:
        raise ValueError(f"{typed} matches {len(matches)} files, such as {matches[0]}; name one.")
    return matches[0] if matches else path


@contextmanager
def delaying_the_end(stop: Callable[[], None]) -> Iterator[None]:
    """If Windows closes the console or logs off, call `stop` and wait for the block to end.

    Windows ends the process as soon as its handler returns. `stop` is called in another thread.
    """
    ended = threading.Event()

    def stop_and_wait() -> None:
        stop()
        ended.wait(LONGEST_DELAY_S)

    with ExitStack() as watches:
        for watch in (_watching_the_console, _watching_the_session) if WINDOWS else ():
            try:
                watches.enter_context(watch(stop_and_wait))
            except OSError as error:
                log.warning("%s; stop a run with Ctrl-C, or its outputs may stay on.", error)
        watches.callback(ended.set)  # first on the way out: a running handler cannot be removed
        yield


@contextmanager
def _watching_the_console(on_end: Callable[[], None]) -> Iterator[None]:
    def handle(event: int) -> bool:
        is_the_end = event in (_CLOSE_EVENT, _LOGOFF_EVENT, _SHUTDOWN_EVENT)
        if is_the_end:
            on_end()
        return is_the_end  # Ctrl-C and Ctrl-Break go on to Python's own handlers

    handler = _ctypes.WINFUNCTYPE(c_int, c_uint)(handle)
    register = _function("kernel32", "SetConsoleCtrlHandler", c_int, c_void_p, c_int)
    if not register(handler, True):
        raise OSError("Windows will not tell labseq when the console closes")
    try:
        yield
    finally:
        register(handler, False)


@contextmanager
def _watching_the_session(on_end: Callable[[], None]) -> Iterator[None]:
    """A program that has loaded user32, as Python has, hears of a log-off only in a window."""
    tried, made = threading.Event(), threading.Event()
    thread = threading.Thread(target=_keep_a_window, args=[on_end, tried, made], daemon=True)
    thread.start()
    tried.wait(LONGEST_DELAY_S)
    if not made.is_set():
        raise OSError("Windows will not tell labseq when you log off")
    try:
        yield
    finally:
        post = _function("user32", "PostThreadMessageW", c_int, c_uint, *_WINDOW_MESSAGE[1:])
        post(thread.native_id, _WM_QUIT, 0, 0)
        thread.join(LONGEST_DELAY_S)


def _keep_a_window(
    on_end: Callable[[], None], tried: threading.Event, made: threading.Event
) -> None:
    def handle(window: int, message: int, is_ending: int, detail: int) -> int:
        if message == _WM_ENDSESSION and is_ending:
            on_end()
        return usual(window, message, is_ending, detail)

    try:
        usual = _function("user32", "DefWindowProcW", c_ssize_t, *_WINDOW_MESSAGE)
        layout = c_uint, c_wchar_p, c_wchar_p, c_uint, *[c_int] * 4, *[c_void_p] * 4
        create = _function("user32", "CreateWindowExW", c_void_p, *layout)
        setter = "SetWindowLongPtrW" if ctypes.sizeof(c_void_p) == 8 else "SetWindowLongW"
        replace = _function("user32", setter, c_ssize_t, c_void_p, c_int, c_void_p)
        handler = _ctypes.WINFUNCTYPE(c_ssize_t, *_WINDOW_MESSAGE)(handle)
        window = create(0, "STATIC", "labseq", 0, 0, 0, 0, 0, None, None, None, None)  # never shown
        if not (window and replace(window, _GWLP_WNDPROC, handler)):
            return
        made.set()
    finally:
        tried.set()
    receive = _function("user32", "GetMessageW", c_int, c_void_p, c_void_p, c_uint, c_uint)
    message = ctypes.create_string_buffer(_MESSAGE_BYTES)
    while receive(message, None, 0, 0) > 0:  # the handler is called inside it
        pass
    _function("user32", "DestroyWindow", c_int, c_void_p)(window)


def _function(library: str, name: str, result: Any, *arguments: Any) -> Any:
    """From a copy of the library of our own, so that these types upset no other package."""
    function = getattr(_ctypes.WinDLL(library), name)
    function.restype, function.argtypes = result, arguments
    return function
