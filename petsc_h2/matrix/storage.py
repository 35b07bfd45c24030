"""HDF5 files that are replaced only when whole, and that do not depend on the count of ranks.

Rank 0 writes a hidden draft beside the target, flushes it to the disk, and renames it. A rename is atomic, so a failed
or killed write leaves the earlier file as it was. A writer locks its draft, and the system unlocks it if the writer
dies. So the next write to the same target knows which drafts are abandoned, and removes them.
"""

from __future__ import annotations

import fcntl
import glob
import io
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petsc_h2.parallel.communicator import Communicator

# The entries in a chunk of a dataset. Each chunk is stored whole and has a checksum, so small datasets get small ones.
_LEAST_CHUNK, _LARGEST_CHUNK = 64, 4096
_DRAFT_NAME_LENGTH = 40  # characters of the target's name; even at four bytes each, the draft's name stays below 255


@dataclass(frozen=True)
class Format:
    """A kind of file: the name and the version that its attributes carry."""

    name: str
    version: int
    hint: str  # where such a file comes from


def write(
    path: Path,
    communicator: Communicator,
    kind: Format,
    header: Callable[[Any], None],
    shares: Callable[[], Iterable[tuple[str, np.ndarray]]],
) -> None:
    """Rank 0 fills in the `header`, and then appends each rank's `shares` to the datasets, in turn. Collective."""
    with ExitStack() as cleanup:
        with writing(communicator, path):
            if communicator.rank == 0:
                import h5py

                target = Path(os.path.realpath(path))  # a link stays, and the draft is on the disk that it leads to
                mode = _mode_of(target)
                draft, stream = _new_draft(target)
                cleanup.enter_context(stream)
                cleanup.callback(draft.unlink, missing_ok=True)
                if mode is not None:
                    with suppress(OSError):  # some file systems have no modes
                        os.chmod(draft, mode)
                file = h5py.File(stream, "w", libver=("v110", "v110"))  # this version checksums its metadata
                cleanup.callback(_close_quietly, file)
                file.attrs.update(format=np.bytes_(kind.name), version=kind.version)
                header(file)
        for rank in range(communicator.size):
            with communicator.agree():
                share = dict(shares()) if rank == communicator.rank else None
            share = communicator.pass_to_first(rank, share)
            with writing(communicator, path):
                for name, values in (share or {}).items():
                    append(file, name, values)
        with writing(communicator, path):
            if communicator.rank == 0:
                file.close()
                if stream.failure is not None:
                    raise stream.failure
                os.fsync(stream.fileno())
                os.replace(draft, target)


def _new_draft(target: Path) -> tuple[Path, _DeferringFile]:
    """Remove the drafts of `target` whose writers have died, and open a new one, locked until it is closed."""
    prefix = f".{target.name[:_DRAFT_NAME_LENGTH]}."
    for old in target.parent.glob(f"{glob.escape(prefix)}{'[0-9a-f]' * 12}.part"):
        with suppress(OSError), open(old, "r+b", buffering=0) as held:
            fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)  # fails while its writer lives
            old.unlink()
    while True:
        draft = target.with_name(f"{prefix}{os.urandom(6).hex()}.part")
        stream = _DeferringFile(draft, "x+")
        with suppress(OSError):  # on a file system without locks, nobody can take this draft for abandoned
            fcntl.flock(stream, fcntl.LOCK_EX)
        if draft.exists():  # another writer may have removed it just before it was locked
            return draft, stream
        stream.close()


def _mode_of(target: Path) -> int | None:
    """The permissions of the file that is to be replaced, if there is one. Renaming would replace anything."""
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        raise OSError("it is a folder, a device or a pipe, and not a plain file")
    if not os.access(target, os.W_OK):
        raise OSError("it is write-protected")
    return stat.S_IMODE(mode)


class Opened:
    """A file that every rank has open. Methods are collective."""

    def __init__(self, path: Path, communicator: Communicator, kind: Format, cleanup: ExitStack) -> None:
        self._path = path
        self._communicator = communicator
        self._kind = kind
        with self.reading():
            import h5py

            self.file = cleanup.enter_context(h5py.File(cleanup.enter_context(open(path, "rb")), "r"))  # noqa: SIM115
            found = self.file.attrs.get("format")
            if not isinstance(found, bytes) or found != kind.name.encode():
                raise _Refused(f"{path} is an HDF5 file, but not a {kind.name}; {kind.hint}")
            if (version := int(self.file.attrs["version"])) > kind.version:
                raise _Refused(
                    f"{path} has format version {version}, newer than this release's {kind.version}; upgrade petsc-h2"
                )

    def share(self, name: str, count: int) -> np.ndarray:
        """This rank's `count` entries of a dataset, in which the ranks' shares follow each other."""
        bounds = self._communicator.bounds(count)
        rank = self._communicator.rank
        with self.reading():
            if self.file[name].shape != (bounds[-1],):
                raise KeyError(f"{name} has the wrong length")
            return self.file[name][bounds[rank] : bounds[rank + 1]]

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turns whatever a damaged file causes into one clear error on all ranks."""
        with self._communicator.agree():
            try:
                yield
            except _Refused as error:
                raise ValueError(str(error)) from None
            except (FileNotFoundError, PermissionError, IsADirectoryError):
                raise
            except (OSError, KeyError, ValueError, RuntimeError) as error:
                raise ValueError(
                    f"{self._path} is truncated, damaged, or not a {self._kind.name} ({error}); copy or save it again"
                ) from error


@contextmanager
def opened(path: Path, communicator: Communicator, kind: Format) -> Iterator[Opened]:
    """Open a file of that kind on every rank for reading, and refuse any other. Collective."""
    with ExitStack() as cleanup:
        yield Opened(path, communicator, kind, cleanup)


def append(file: Any, name: str, values: np.ndarray) -> None:
    """Add the flattened `values` to the end of a one-dimensional dataset, which is made if it is missing."""
    if name not in file:
        chunk = min(max(values.size, _LEAST_CHUNK), _LARGEST_CHUNK)
        file.create_dataset(name, (0,), values.dtype, maxshape=(None,), chunks=(chunk,), fletcher32=True)
    dataset = file[name]
    start = len(dataset)
    dataset.resize((start + values.size,))
    dataset[start:] = values.ravel()


class _DeferringFile(io.FileIO):
    """Keeps the error of a full disk for later. HDF5 crashes the process if it meets one while it flushes."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def _close_quietly(file: Any) -> None:
    """Close a file and ignore any error, so as not to hide the failure that came before."""
    with suppress(Exception):
        file.close()


class _Refused(ValueError):
    """The file is a sound HDF5 file, but of another kind or of a newer version."""


@contextmanager
def writing(communicator: Communicator, path: Path) -> Iterator[None]:
    """Turn a failure to write on any rank into one clear `OSError` on all ranks."""
    with communicator.agree():
        try:
            yield
        except (OSError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise OSError(
                f"could not write {path}: {reason}; any earlier file is intact, so fix that and save again"
            ) from error
