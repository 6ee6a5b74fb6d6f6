"""One run at a time on each instrument."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from labseq.drivers.addresses import canonical
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.operating_system import shared_folder

_FOR_ALL_ACCOUNTS = 0o666


@contextmanager
def holding(resources: Iterable[str]) -> Iterator[None]:
    """Hold these addresses. The system lets go of them if the process dies."""
    with ExitStack() as locks:
        for name, resource in sorted({canonical(each): each for each in resources}.items()):
            digest = hashlib.sha256(name.encode("utf-8")).hexdigest()[:16]
            for folder in _folders():
                _reserve(resource, folder / f"labseq-{digest}.lock", locks)
        yield


def _folders() -> list[Path]:
    """One that all accounts share, and the user's own, for a computer that has no such folder."""
    shared = [shared_folder()] if os.access(shared_folder(), os.W_OK) else []
    return sorted({each.resolve() for each in [*shared, Path(tempfile.gettempdir())]})


def _reserve(resource: str, path: Path, locks: ExitStack) -> None:
    try:
        locks.enter_context(_locked(path))
    except (BlockingIOError, TimeoutError):
        raise InstrumentError(
            f"Another labseq run is using {resource}; wait for it to end, or stop it."
        ) from None
    except OSError as error:
        raise InstrumentError(
            f"{resource} cannot be reserved ({error}); if no run is using it, delete {path}."
        ) from error


if sys.platform == "win32":
    from filelock import FileLock

    def _locked(path: Path) -> AbstractContextManager[object]:
        """It deletes its file afterwards, which Windows refuses while another run has it open."""
        return FileLock(path, timeout=0, mode=_FOR_ALL_ACCOUNTS, thread_local=False)

else:
    import fcntl

    @contextmanager
    def _locked(path: Path) -> Iterator[None]:
        """Only its holder deletes the file, and a lock counts only on the file still at `path`.

        filelock never deletes it here, and its older versions would lock a deleted one.
        """
        while True:
            with _opened(path) as descriptor:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if not _is_at(path, descriptor):
                    continue
                try:
                    yield
                finally:
                    with suppress(OSError):  # one left by another account's crash must stay
                        if _is_at(path, descriptor):
                            path.unlink()
                return

    @contextmanager
    def _opened(path: Path) -> Iterator[int]:
        """In /tmp, Linux may refuse a plain O_CREAT on a file that another account owns."""
        descriptor = None
        while descriptor is None:
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, _FOR_ALL_ACCOUNTS)
                with suppress(OSError):  # not every file system has modes
                    os.fchmod(descriptor, _FOR_ALL_ACCOUNTS)  # whatever the umask
            except FileExistsError:
                with suppress(FileNotFoundError):
                    descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def _is_at(path: Path, descriptor: int) -> bool:
        try:
            return os.path.samestat(path.lstat(), os.fstat(descriptor))
        except FileNotFoundError:
            return False
