"""Decodes a file's bytes: UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ending."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from dpblocks.base.errors import InputError, Place, quote

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
WESTERN = "cp1252"
CODE_PAGES = (WESTERN, *(f"cp{page}" for page in (1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)))
SAVE_AS_TEXT = "Save it as text; a table as CSV."
BINARY_KINDS = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive (.zip, .npz)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x89HDF": "an HDF5 file, such as a log",
    b"\x93NUMPY": "a NumPy array (.npy)",
    b"MATLAB 5.0 MAT": "a MATLAB file (.mat)",
    b"MATLAB 7.3 MAT": "a MATLAB file (.mat)",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3\x00": "an SQLite database",
    b"\x1f\x8b": "compressed with gzip",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
    b"{\\rtf": "a rich text document",
}
CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1a]")
SAMPLE = 4096


def decode(
    raw: bytes,
    file: str,
    encoding: str | None = None,
    expected: Iterable[str] = (),
    codes: Iterable[str] = (),
) -> str:
    """The text, without a byte-order mark and with every line ended by a line feed.

    A mark overrules `encoding`. With neither, what is valid UTF-8 is read as such, and the rest in a code
    page. Pages cannot be told apart by their bytes, so the page is the first that spells the `expected` names of
    the header, and that has the letters of the `codes`. No row changes how another is decoded.
    """
    for signature, kind in BINARY_KINDS.items():
        if raw.startswith(signature):
            raise InputError(f"is {kind}, not text", cure=SAVE_AS_TEXT, place=Place(file))
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(raw[:SAMPLE])
    text = _decode_as(raw, file, encoding) if encoding else _decode_unmarked(raw, expected, codes)
    # Files that were joined end to end hold several marks, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text or CONTROL_CHARACTER.search(text, 0, SAMPLE):
        found = CONTROL_CHARACTER.search(text)
        assert found is not None
        place = Place(file, text.count("\n", 0, found.start()) + 1)
        raise InputError("holds binary data, not text", cure=SAVE_AS_TEXT, place=place)
    return text


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by where the zero bytes of digits and punctuation fall."""
    zeros = [head[offset::4].count(0) / max(len(head[offset::4]), 1) for offset in range(4)]
    if min(zeros[2:]) > 0.9 > zeros[0]:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 > zeros[3]:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > 0.3 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_as(raw: bytes, file: str, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = _line_of(raw[: error.start], encoding)
        raise InputError(
            f"is not valid {encoding} text", cure="Save the file as UTF-8.", place=Place(file, line)
        ) from None
    except (LookupError, ValueError):
        cure = "Use a name such as utf-8, utf-16 or cp1250."
        raise InputError(f"cannot be read as {quote(encoding)}", cure=cure, place=Place(file)) from None


def _line_of(before: bytes, encoding: str) -> int | None:
    with suppress(ValueError):
        return before.decode(encoding).count("\n") + 1
    return None


def _decode_unmarked(raw: bytes, expected: Iterable[str], codes: Iterable[str]) -> str:
    with suppress(UnicodeDecodeError):
        return raw.decode("utf-8")
    names = [word.casefold() for word in expected if not word.isascii()][:50]
    letters = "".join(set("".join(codes)))

    def fit(page: str) -> tuple[int, int]:
        head = raw[: 256 * SAMPLE].decode(page, "replace").casefold() if names else ""
        return sum(name in head for name in names), len(letters.encode(page, "ignore").decode(page))

    # Bytes that a page leaves undefined are spelt out, which keeps different names different.
    page = max(CODE_PAGES, key=fit)
    if page == WESTERN:
        western = {0xDC00 + byte: bytes([byte]).decode(page, "backslashreplace") for byte in range(128, 256)}
        return raw.decode("utf-8", "surrogateescape").translate(western)

    def decode_line(line: bytes) -> str:
        """In the other pages, part of a word can be valid UTF-8 by chance, but a whole line seldom is."""
        try:
            return line.decode("utf-8")
        except UnicodeDecodeError:
            return line.decode(page, "backslashreplace")

    return "".join(map(decode_line, raw.splitlines(keepends=True)))
