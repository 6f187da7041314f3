"""Reading users' text as they really save it, and writing files all or nothing."""

import codecs
import json
import os
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

from kvprune.errors import KVPruneError, KVPruneWarning

PathLike = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_JSONL_SUFFIXES = (".jsonl", ".ndjson")
_PRIVATE = 0o600


def existing_file(path: PathLike) -> Path:
    file = Path(path)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder. Name a file.")
    if not file.exists():
        raise FileNotFoundError(f"{file} does not exist. Check the path.")
    return file


def cache_folder(name: str) -> Path:
    """Where kvprune stores things of one kind for this user."""
    try:
        return Path(os.environ.get("KVPRUNE_CACHE") or platformdirs.user_cache_dir("kvprune")) / name
    except (KeyError, RuntimeError):
        return Path(os.devnull, name)  # without a home folder: nothing is found there, and writing is refused


def check_encoding(encoding: str | None) -> str | None:
    try:
        "a".encode(encoding if encoding is not None else "utf-8")
    except (LookupError, UnicodeError):
        raise KVPruneError(
            f"There is no text encoding {encoding!r}. Name one such as utf-8, cp1250 or shift_jis."
        ) from None
    return encoding


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """Decode bytes in any common encoding to text with LF line ends and no byte-order mark.

    `encoding` replaces the guess, but not a byte-order mark: a folder may hold files of both kinds.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    try:
        text = data.decode(marked or encoding or _encoding_of(data, source))
    except UnicodeDecodeError as error:
        if encoding and not marked:
            raise KVPruneError(
                f"{source} is not {encoding} at byte {error.start}. Name another --encoding, or leave it out."
            ) from None
        raise KVPruneError(f"{source} is damaged at byte {error.start}. Save it again as UTF-8.") from None
    if "\0" in text:
        raise KVPruneError(f"{source} is not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes, source: str) -> str:
    if b"\0" in data:
        even, odd = data[::2].count(0), data[1::2].count(0)
        # UTF-16 without a mark has a zero in every ASCII character, always on the same side.
        if max(even, odd) < max(2, len(data) // 40, 8 * min(even, odd)) or len(data) % 2:
            raise KVPruneError(f"{source} is not a text file. Save it as plain text in UTF-8.")
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        if _is_mostly_utf8(data):
            return "utf-8"  # and so it is refused, with the place of the damage
        encoding = _code_page_of(data)
        warnings.warn(
            f"{source} is not UTF-8, so it was read as {encoding}. "
            "If that is wrong, name its --encoding or save it as UTF-8.",
            KVPruneWarning,
            stacklevel=2,
        )
        return encoding
    return "utf-8"


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - broken > broken


def _code_page_of(data: bytes) -> str:
    # Western text has its accents one or two at a time; detectors mistake it for neighbouring code pages.
    high = bytes(byte >> 7 for byte in data[:100_000])
    if high.count(b"\1\1\1") * 9 < high.count(1):
        return "windows-1252"
    from charset_normalizer import from_bytes

    match = from_bytes(data).best()
    return match.encoding if match else "windows-1252"


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return decode_text(existing_file(path).read_bytes(), str(path), encoding)


def numbered_lines(path: PathLike, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, each with its number in the file."""
    for number, line in enumerate(read_text(path, encoding).split("\n"), start=1):
        if line := line.lstrip("\ufeff").strip():
            yield number, line


def read_jsonl(path: PathLike, encoding: str | None = None) -> Iterator[tuple[int, Any]]:
    """Each row with its line number."""
    for number, line in numbered_lines(path, encoding):
        try:
            yield number, json.loads(line)
        except json.JSONDecodeError as error:
            raise KVPruneError(
                f"{path}, line {number}: not valid JSON ({error.msg}). Give one JSON object a line."
            ) from None


def read_documents(path: PathLike, encoding: str | None = None) -> list[str]:
    """The documents in a text file, a JSONL file with a "text" field, or a folder of such files."""
    root = Path(path)
    files = _visible_files(root) if root.is_dir() else [root]
    documents = [text for file in files for text in _documents_in(file, encoding) if text.strip()]
    if not documents:
        raise KVPruneError(f"{root} holds no text. Name a text file, a JSONL file or a folder of them.")
    return documents


def _visible_files(folder: Path) -> list[Path]:
    return [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(part.startswith((".", "__")) for part in file.relative_to(folder).parts)
    ]


def _documents_in(file: Path, encoding: str | None) -> Iterator[str]:
    if file.suffix.lower() not in _JSONL_SUFFIXES:
        yield read_text(file, encoding)
        return
    for number, row in read_jsonl(file, encoding):
        text = row.get("text") if isinstance(row, dict) else row
        if not isinstance(text, str):
            raise KVPruneError(f'{file}, line {number}: each row needs a string in its "text" field.')
        yield text


def check_output(path: Path, option: str, source: Path) -> None:
    """For a file that is made from another."""
    check_writable(path)
    if path.exists() and path.samefile(source):
        raise KVPruneError(f"{option} would overwrite the text {source}. Name another file.")


def check_writable(path: PathLike) -> None:
    """Fail now, not after a long job, if the result could not be written."""
    target = Path(path)
    # Unlike Path's methods, these do not raise inside a folder that cannot be read.
    if os.path.isdir(target):
        raise IsADirectoryError(f"{target} is a folder. Name a file to write.")
    folder = next(parent for parent in target.absolute().parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write {target}: {folder} is not a writable folder.")


class WriteError(OSError, KVPruneError):
    pass


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Gives a failed write, such as one to a full disk, the file's name and a fix."""
    try:
        yield
    except OSError as error:
        if type(error) is not OSError:  # these name their cause, and callers may catch them by type
            raise
        failure = WriteError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or write elsewhere."
        )
        failure.errno = error.errno
        raise failure from None


def make_private(path: Path) -> None:
    """For an unfinished file, which earlier releases let everyone read."""
    with suppress(OSError):  # it is another user's, or gone
        path.chmod(_PRIVATE)


@contextmanager
def atomic_path(path: PathLike, public: bool = False) -> Iterator[Path]:
    """A temporary path to write to. It replaces `path`, with its permissions, only if the block succeeds.

    Only its owner can read a new file, unless it is `public`, which says that it holds nobody's text.
    """
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name[:64]}.{uuid.uuid4().hex[:8]}.tmp")
    with writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.touch(0o666 if public and not target.exists() else _PRIVATE)
            mode = (target if target.exists() else temporary).stat().st_mode
            yield temporary
            temporary.chmod(mode)  # safetensors makes its files private
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
