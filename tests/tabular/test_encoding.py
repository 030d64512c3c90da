import codecs

import pytest

from dpblocks.base.errors import InputError
from dpblocks.tabular.encoding import decode

TEXT = "région;coût €\n1;2\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"],
)
def test_every_encoding_and_line_ending_gives_the_same_text(encoding, ending):
    assert decode(TEXT.replace("\n", ending).encode(encoding), "f") == TEXT


def test_a_mark_overrules_the_stated_encoding():
    assert decode(codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"), "f", "cp1250") == TEXT


@pytest.mark.parametrize(("word", "page"), [("Łódź", "cp1250"), ("Регион", "cp1251"), ("地域", "cp932")])
def test_a_code_page_is_stated_or_found_from_an_expected_word(word, page):
    raw = f"{word},1\n".encode(page)
    assert decode(raw, "f") != f"{word},1\n"
    assert decode(raw, "f", page) == decode(raw, "f", expected=["t", word]) == f"{word},1\n"


def test_a_stray_byte_does_not_spoil_the_rest_of_utf8():
    assert decode("Zürich, Genève, ".encode() + b"caf\xe9", "f") == "Zürich, Genève, café"


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        (b"PK\x03\x04\x14\x00", None, "f: is a workbook"),
        (b"\x89HDF\r\n\x1a\n", None, "f: is an HDF5 file"),
        (b"a,b\n1,2\n3,4\n5,6\n7\x00,8\n", None, "f:5: holds binary data"),
        (codecs.BOM_UTF8 + b"a\nb\xff\n", None, "f:2: is not valid utf-8"),
        ("a\nb\n".encode("utf-16")[:-1], None, "f:2: is not valid utf-16-le"),
        (b"a", "klingon", "cannot be read as 'klingon'"),
        (b"a", "zip", "cannot be read as 'zip'"),
        (b"a\xff", "idna", "idna"),
    ],
)
def test_what_is_not_text_is_named(raw, encoding, message):
    with pytest.raises(InputError, match=message):
        decode(raw, "f", encoding)
