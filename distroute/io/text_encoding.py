"""From a file, however it was saved, to UTF-8 with plain line ends."""

import codecs
import gzip
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

from distroute import limits
from distroute.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, or is named .zip and holds one file."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file; give a file")
        size = path.stat().st_size
        limits.require_within(size, limits.FILE_BYTES, "bytes", path.name, "split or trim the file")
        if path.suffix.lower() == ".zip":
            return _unzipped(path, size)
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                return file.read()
            chunks, total, packed = [], 0, gzip.GzipFile(fileobj=file)
            while chunk := packed.read(2**22):
                total += len(chunk)
                require_modest_expansion(path.name, file.tell(), total)
                chunks.append(chunk)
            return b"".join(chunks)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path.name}: the gzip file is damaged ({error}); pack it again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _unzipped(path: Path, size: int) -> bytes:
    try:
        with zipfile.ZipFile(path) as archive:
            # macOS adds a shadow of each file.
            members = [
                member
                for member in archive.infolist()
                if not member.is_dir() and not re.search(r"(^|/)(\.|__MACOSX/)", member.filename)
            ]
            namesakes = [m for m in members if Path(m.filename).name.lower() == path.stem.lower()]
            if len(members := namesakes or members) != 1:
                raise InputError(f"{path.name}: holds {len(members)} files, not one; unpack it")
            require_modest_expansion(path.name, size, members[0].file_size)
            with archive.open(members[0]) as file:
                return file.read(members[0].file_size)
    except (zipfile.BadZipFile, EOFError, zlib.error, RuntimeError, UnicodeError) as error:
        raise InputError(f"{path.name}: the zip file cannot be unpacked ({error}); unpack it") from None


def require_modest_expansion(name: str, packed: int, unpacked: int) -> None:
    limits.require_within(unpacked, limits.FILE_BYTES, "unpacked bytes", name, "split or trim it")
    if unpacked > max(limits.EXPANSION_FREE_BYTES, limits.EXPANSION * packed):
        cause = f"expands to over {limits.EXPANSION} times its size, which is the limit"
        raise InputError(f"{name}: {cause}; if it is sound, save it as uncompressed CSV")


def to_utf8(
    data: bytes, name: str, encoding: str | None, note: Callable[[str], None], *, long_lines: bool = False
) -> bytes:
    """`encoding` applies only if the bytes are not Unicode; without it, `note` hears of the guess."""
    wide = _wide_encoding(data)
    data = data.removeprefix(codecs.BOM_UTF8)
    if wide or not data.isascii():
        text = _decode(data, name, wide) if wide else _decode_narrow(data, name, encoding, note)
        # macOS stores accents as separate characters, and ids must match across files.
        data = unicodedata.normalize("NFC", text.replace("\ufeff", "")).encode(errors="replace")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\0\x1a")  # padding, and the end-of-file mark of DOS
    if (at := data.find(b"\0")) >= 0:
        cause = "holds a NUL byte, so it is not plain text; remove it, or save the file as UTF-8 text"
        raise InputError(f"{name}, row {line_at(data, at)}: {cause}")
    if not long_lines:
        _require_short_lines(data, name)
    return data


def line_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def _wide_encoding(data: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:64]
    if marked or len(head) < 4:
        return marked
    even, odd = (half.count(0) / len(half) for half in (head[::2], head[1::2]))
    return "utf-16-le" if odd > 0.7 and not even else "utf-16-be" if even > 0.7 and not odd else None


def _decode(data: bytes, name: str, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        row = line_at(data, getattr(error, "start", 0))
        raise InputError(f"{name}, row {row}: not valid {encoding} text; save the file as UTF-8") from None


def _decode_narrow(data: bytes, name: str, encoding: str | None, note: Callable[[str], None]) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        first = error.start
    if encoding:
        return _decode(data, name, encoding)
    sample = data[max(first - 10, data.rfind(b"\n", 0, first) + 1) : first + 10].splitlines()[0]
    note(
        f"{name}, row {line_at(data, first)}: not UTF-8, so read in the Windows code page cp1252 "
        f"({sample.decode('cp1252', 'replace')!r}); if that is wrong, save the file as UTF-8 "
        "or set encoding under [files] in scenario.toml"
    )
    # One letter pasted into a UTF-8 file must not garble the others, so only the stray bytes are mapped.
    text = data.decode(errors="surrogateescape")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    strays = len(data) - len(text.encode(errors="ignore"))
    if 2 * strays > beyond_ascii:
        text = data.decode("ascii", "surrogateescape")
    return _STRAY_BYTES.sub(lambda run: run[0].translate(_WESTERN), text)


def _require_short_lines(data: bytes, name: str) -> None:
    start = 0
    while len(data) - start > limits.LINE_BYTES:
        end = data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
        if end < 0:
            cause = f"the line is longer than the limit of {limits.LINE_BYTES:,} bytes"
            raise InputError(
                f"{name}, row {line_at(data, start)}: {cause}; check that this is the right file"
            )
        start = end + 1
