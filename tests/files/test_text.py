import codecs
import gzip
import tracemalloc

import pytest

from scheduler.errors import InputError, LimitError
from scheduler.files.text import parse_number, read_text
from scheduler.model import size_limits

TEXT = "source,low\ncafé,0.9\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_endings_give_the_same_text(path, encoding, ending):
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


def test_a_guessed_code_page_gives_a_warning(path, caplog):
    path.write_bytes(TEXT.encode("cp1252"))
    read_text(path)
    assert f"{path}: line 2: read as Windows-1252, 'café,0.9'" in caplog.text


@pytest.mark.parametrize(
    "name",
    [
        "车间".encode("gbk"),
        "café".encode("gbk"),
        "насос".encode("cp1251"),
        "Łódź".encode("cp1250"),
        "ポンプ".encode("shift_jis"),
        "café".encode() + b"\xe9",
        b"\xe9 " + "café".encode(),
    ],
)
def test_other_code_pages_and_mixed_encodings_are_not_guessed(path, name):
    path.write_bytes(b"source,low\n" + name + b",0.9\n")
    with pytest.raises(InputError, match=r"line 2: .*save the file as UTF-8"):
        read_text(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (codecs.BOM_UTF8 + b" \n", "is empty"),
        (b"PK\x03\x04rest", "save it as CSV"),
        (gzip.compress(b"text", mtime=0), "is compressed"),
        (b"source,low\npump\x01,0.9\n", "line 2: holds the binary byte 0x01"),
        (TEXT.encode("utf-16")[:-1], "line 2: is damaged"),
    ],
)
def test_what_is_not_text_is_named(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(path)


def test_a_file_past_the_limit_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(size_limits.FILE_BYTES + 1)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="64 MiB"):
            read_text(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("spelling", ["0.57", "0,57", ".57", "+0.570", "57%", "57,0 %", "5.7E-01"])
def test_spellings_of_a_number_give_exactly_one_float(spelling):
    assert parse_number(spelling) == 0.57
