"""One run at a time on each instrument."""

import hashlib
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from labseq.drivers.addresses import canonical
from labseq.drivers.interfaces import InstrumentError


@contextmanager
def holding(resources: Iterable[str]) -> Iterator[None]:
    """Hold these addresses. The system lets go of them if the process dies."""
    with ExitStack() as locks:
        for name, resource in sorted({canonical(each): each for each in resources}.items()):
            digest = hashlib.sha256(name.encode("utf-8")).hexdigest()[:16]
            path = Path(tempfile.gettempdir()) / f"labseq-{digest}.lock"
            try:
                locks.enter_context(FileLock(path, timeout=0, mode=0o666, thread_local=False))
            except Timeout:
                raise InstrumentError(
                    f"Another labseq run is using {resource}; wait for it to end, or stop it."
                ) from None
            except OSError as error:
                raise InstrumentError(
                    f"{resource} cannot be reserved ({error}); if no run is using it, "
                    f"delete {path}."
                ) from error
        yield
