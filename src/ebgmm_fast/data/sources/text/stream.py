"""The bytes of a text file, unpacked and in an encoding that keeps ASCII as it is."""

import bz2
import codecs
import lzma
import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ....support.errors import InputError, listing
from ..formats import TEXT_ENDINGS, not_read

_CHUNK_BYTES = 1 << 16
# Where Windows-1252 differs from Latin-1. The five bytes that it leaves undefined stay as they are.
_WINDOWS = {b: bytes([b]).decode("cp1252", errors="ignore") or chr(b) for b in range(0x80, 0xA0)}


class TextPiece(NamedTuple):
    """Consecutive bytes of a file's text, which may end anywhere in a line."""

    text: bytes
    position: int  # how far the file on disk has been read
    is_packed: bool  # whether the file is compressed, so that unpacking shows if it was cut short


def pieces(path: Path, size: int) -> Generator[TextPiece, None, None]:
    """Read a text file `size` unpacked bytes at a time, without any byte-order mark.

    UTF-16 and UTF-32 are converted to UTF-8. Other encodings are left as they are.
    """
    with path.open("rb") as file, _unpacked(file) as stream:
        raw = stream.read(size)
        encoding = _wide_encoding(raw)
        decoder = encoding and codecs.getincrementaldecoder(encoding)()
        raw = raw.removeprefix(codecs.BOM_UTF8)
        while raw:
            text = decoder.decode(raw).encode() if decoder else raw
            yield TextPiece(text, file.tell(), stream is not file)
            raw = stream.read(size)
        if decoder:
            decoder.decode(b"", final=True)  # fails if half a character is left


def line_number(path: Path, offset: int) -> int:
    """Find the line, counting from 1, that holds a byte of the text that `pieces` gives.

    It reads the file again, and so is meant for errors.
    """
    feeds = returns = 0
    for piece in pieces(path, _CHUNK_BYTES):
        part = piece.text[:offset]
        feeds, returns = feeds + part.count(b"\n"), returns + part.count(b"\r")
        if (offset := offset - len(part)) == 0:
            break
    return 1 + (feeds or returns)


def decoded(text: bytes) -> str:
    """Decode bytes as UTF-8 or, failing that, as Windows-1252, which keeps every byte distinct."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1").translate(_WINDOWS)


@contextmanager
def _unpacked(file: Any) -> Iterator[Any]:
    """Open a stream of unpacked bytes. The first bytes tell how, since names are often wrong."""
    import pyarrow as pa

    start = file.peek(10)[:10]
    with ExitStack() as opened:
        if start.startswith(b"\x1f\x8b"):
            yield pa.CompressedInputStream(file, "gzip")
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            yield pa.CompressedInputStream(file, "zstd")
        elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
            yield opened.enter_context(bz2.open(file))
        elif start.startswith(b"\xfd7zXZ\0"):
            yield opened.enter_context(lzma.open(file))
        elif start.startswith((b"PK\3\4", b"PK\5\6")):
            archive = opened.enter_context(zipfile.ZipFile(file))
            yield opened.enter_context(archive.open(_only_table(archive, Path(file.name))))
        else:
            yield file


def _only_table(archive: zipfile.ZipFile, path: Path) -> str:
    """The name of the one text table in a zip archive, which must hold nothing else."""
    names = [each.filename for each in archive.infolist() if not each.is_dir()]
    if "xl/workbook.xml" in names:
        raise not_read(path, ".xlsx")
    names = [n for n in names if not n.startswith("__MACOSX/") and PurePosixPath(n).name[0] != "."]
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in TEXT_ENDINGS]
    if len(names) != 1 or not tables:
        raise InputError(
            f"A zip archive must hold one text table and nothing else, and this holds "
            f"{listing(names) or 'nothing'}. Unpack it, and pass the files that you want."
        )
    return tables[0]


def _wide_encoding(start: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 by a byte-order mark, or UTF-16 by its many zero bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (start[k:400:2].count(0) for k in (0, 1))
    return None if max(even, odd) <= len(start[:400]) // 4 else f"utf-16-{'bl'[odd > even]}e"
