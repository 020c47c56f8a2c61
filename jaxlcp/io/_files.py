"""What all readers and writers share: size limits, decoding, and atomic writes."""

import codecs
import contextlib
import contextvars
import gzip
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

PathLike = str | os.PathLike[str]

MAX_ROWS = 50_000_000
MAX_ENTRIES = 250_000_000
MAX_TEXT_BYTES = 2**32


class FileError(ValueError):
    """A fault in a file's content; `reading` adds the file's name."""


class ReadingWarning(UserWarning):
    """A file could be read in more than one way. It says which was taken, and how to choose."""


class BoundsWarning(ReadingWarning):
    """A problem's file holds bounds, which the caller has to pass on."""


class FrictionWarning(ReadingWarning):
    """A problem's file holds a law of friction, which the caller has to pass on."""


_notes: contextvars.ContextVar[list[ReadingWarning]] = contextvars.ContextVar("notes")


def note(text: str, kind: type[ReadingWarning] = ReadingWarning) -> None:
    """Tell the user, once the file that is being read has turned out to be sound."""
    _notes.get().append(kind(text))


class Need(NamedTuple):
    """The shape that a reader needs, in words and as a test."""

    words: str
    fits: Callable[[tuple[int, ...]], bool]

    def unmet(self, shape: tuple[int, ...], where: str = "") -> FileError:
        return FileError(f"expected {self.words}, but found shape {shape}{where}")


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Report whatever is wrong with the file's content as a ValueError that names the file."""
    token = _notes.set(notes := [])
    try:
        yield Path(path)
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except FileError as error:
        separator = ", " if str(error).startswith("line ") else ": "
        raise ValueError(f"{path}{separator}{error}") from None
    except Exception as error:  # The parsers of damaged files raise nearly anything.
        raise ValueError(f"{path}: cannot be read: {error or type(error).__name__}") from error
    finally:
        _notes.reset(token)
    for remark in notes:
        warnings.warn(f"{path}: {remark}", type(remark), stacklevel=5)


def require_size(shape: Iterable[int], entries: int | None = None) -> None:
    """Refuse what a header claims, before anything is allocated for it."""
    shape = tuple(map(int, shape))
    entries = math.prod(shape) if entries is None else entries
    if (len(shape) > 1 and max(shape) > MAX_ROWS) or entries > MAX_ENTRIES:
        raise FileError(
            f"claims shape {shape} with {entries:,} entries, beyond the limit of {MAX_ROWS:,} rows "
            f"and {MAX_ENTRIES:,} entries"
        )


def read_text(path: Path) -> str:
    """The text of a file, gzipped or not, in whichever Unicode encoding it shows, with \\n only."""
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    raw = bytearray()
    with gzip.open(path) if zipped else open(path, "rb") as file:
        while chunk := file.read(2**24):
            raw += chunk
            if len(raw) > MAX_TEXT_BYTES:
                raise FileError(f"holds more than the limit of {MAX_TEXT_BYTES:,} bytes of text")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif 0 in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:  # Numbers are the same in every legacy code page.
            text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise FileError("is neither text nor one of the known binary formats")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is completely written."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():  # A device or a pipe must not be replaced.
        with open(target, "wb") as file:
            yield file
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
