"""One run at a time on each instrument."""

import hashlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from labseq.drivers.addresses import canonical
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.operating_system import shared_folder


@contextmanager
def holding(resources: Iterable[str]) -> Iterator[None]:
    """Hold these addresses. The system lets go of them if the process dies."""
    with ExitStack() as locks:
        for name, resource in sorted({canonical(each): each for each in resources}.items()):
            digest = hashlib.sha256(name.encode("utf-8")).hexdigest()[:16]
            for folder in _folders():
                locks.enter_context(_locked(folder / f"labseq-{digest}.lock", resource))
        yield


def _folders() -> list[Path]:
    """One that all accounts share, and the user's own, for a computer that has no such folder."""
    shared = [shared_folder()] if os.access(shared_folder(), os.W_OK) else []
    return sorted({each.resolve() for each in [*shared, Path(tempfile.gettempdir())]})


@contextmanager
def _locked(path: Path, resource: str) -> Iterator[None]:
    lock = FileLock(path, timeout=0, mode=0o666, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InstrumentError(
            f"Another labseq run is using {resource}; wait for it to end, or stop it."
        ) from None
    except OSError as error:
        raise InstrumentError(
            f"{resource} cannot be reserved ({error}); if no run is using it, delete {path}."
        ) from error
    try:
        yield
    finally:
        lock.release()
