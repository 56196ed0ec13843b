"""Text and tables as editors and spreadsheets save them. What the words in a file mean is for its reader."""

import codecs
import csv
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator
from typing import TextIO

from scheduler.errors import InputError, LimitError
from scheduler.files.complaints import FilePath, quote
from scheduler.model import size_limits

_log = logging.getLogger(__name__)

GZIP_MAGIC = b"\x1f\x8b"
# Far beyond any real row, and short enough that splitting one costs little memory.
LINE_LENGTH = 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_SPREADSHEET_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# Read as Windows-1252, other code pages and damaged UTF-8 give long runs of accents, or symbols that names lack.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[^\x00-\x7fÀ-ÿŒœŠšŽž€°µ²ºª«»–—…\u2018\u2019“”„\xa0]|[ÂÃâ][^\x00-\x7fÀ-ÿ]")
# The comma comes last and so loses ties: beside another delimiter it is a decimal comma.
_DELIMITERS = "\t;|,"
_SEP_LINE = re.compile(r'\s*"?sep=(.)"?[\s,;]*$', re.IGNORECASE | re.MULTILINE)
# A quoted cell, which may be wrapped over a few lines. A stray quotation mark must not hide the rest of the file.
_QUOTED = re.compile(r'"[^"\n]*(?:\n[^"\n]*){0,3}"')
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:[eE]([+-]?[0-9]{1,3}))?\s*(%?)")
# Digits in threes, as in 1 500 or 12,500.5. A decimal mark must differ from the mark between them.
_THOUSANDS = re.compile(
    r"[1-9][0-9]{0,2}(?P<mark>[.,'\u2019\s])[0-9]{3}(?:(?P=mark)[0-9]{3})*(?:(?!(?P=mark))[.,][0-9]+)?"
)
# Full-width digits and signs, as East Asian keyboards type them, and the typographic minus.
_PLAIN = {code + 0xFEE0: code for code in b"0123456789.,%+-"} | {ord("−"): ord("-")}


def read_text(path: FilePath) -> str:
    """A whole file of at most `size_limits.FILE_BYTES`, decoded, with "\\n" ending its lines."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe has no size, so the read is bounded too.
        data = b"" if size > size_limits.FILE_BYTES else file.read(size_limits.FILE_BYTES + 1)
    if max(size, len(data)) > size_limits.FILE_BYTES:
        raise LimitError(f"is larger than the limit of {size_limits.FILE_BYTES / 2**20:g} MiB; split the cell")
    if data.startswith(GZIP_MAGIC):
        raise InputError("is compressed; unpack it, or if it is a K7 trace give it to swim-emulator run with --gateway")
    text = _decode(data, path).lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    check_text(text)
    return text


def detect_encoding(data: bytes) -> str:
    """The encoding of a file that begins with `data`."""
    if data.startswith(_SPREADSHEET_MAGIC):
        raise InputError("is a spreadsheet or an archive, not text; save it as CSV, or unpack it")
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # In UTF-16 every digit and delimiter has a zero byte, always on the same side.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _decode(data: bytes, path: FilePath) -> str:
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace")
    line = before.count("\n") + 1
    # Western spreadsheets save CSV in Windows-1252. No file says which code page it is in, so the guess is told.
    if encoding == "utf-8-sig" and not data.startswith(codecs.BOM_UTF8) and before.isascii():
        text = data.decode("cp1252", "replace")
        if not _NOT_WESTERN.search(text):
            sample = quote(text[before.rfind("\n") + 1 :].partition("\n")[0].strip())
            _log.warning("%s: line %d: read as Windows-1252, %s; if that is wrong, save as UTF-8", path, line, sample)
            return text
    raise InputError(f"line {line}: is damaged, or in an encoding that cannot be told; save the file as UTF-8")


def check_text(text: str) -> None:
    """Refuse a file that is empty or binary."""
    if not text or text.isspace():
        raise InputError("is empty; check that it is the right file, and was saved")
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"line {line}: holds the binary byte {ord(found[0]):#04x}; give a text file, saved as UTF-8")


def detect_delimiter(text: str) -> str:
    """The delimiter that Excel's `sep=` line names, or else the one found on most of the first lines."""
    head = text[:LINE_LENGTH].lstrip()
    declared = _SEP_LINE.match(head)
    if declared and declared[1] != '"':
        return declared[1]
    lines = [line for line in _QUOTED.sub("", head).split("\n") if line.strip()][:50]
    # Tabs at the ends of a line are stray spacing.
    return max(_DELIMITERS, key=lambda delimiter: sum(delimiter in line.strip() for line in lines))


def read_lines(stream: TextIO) -> Iterator[str]:
    """The lines of `stream`, none of which is read beyond `LINE_LENGTH`."""
    for line, text in enumerate(iter(lambda: stream.readline(LINE_LENGTH + 1), ""), 1):
        if len(text) > LINE_LENGTH:
            raise LimitError(f"line {line}: is longer than {LINE_LENGTH:,} characters; put each row on its own line")
        yield text


def read_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and trimmed cells, less the empty ones at its end. Blank rows are left out."""
    # Unless it is strict, the reader lets a stray quotation mark swallow the rest of the file.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    line = first_line
    try:
        for row in reader:
            cells = [_unwrapped(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (line == 1 and cells[0].lower().startswith("sep=")):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        cause = str(error).replace("\t", "\\t")
        raise InputError(f"line {line}: is not a row of a table ({cause}); check its quotation marks") from None


def _unwrapped(cell: str) -> str:
    """A spreadsheet keeps the line breaks of a wrapped cell. One after a hyphen stands for no space."""
    if "\n" not in cell:
        return cell.strip()
    lines = filter(None, map(str.strip, cell.split("\n")))
    return "".join(line if line.endswith(("-", "_")) else f"{line} " for line in lines).strip()


def check_width(cells: list[str], header: list[str], header_line: int) -> None:
    if len(cells) > len(header):
        raise InputError(
            f"has {len(cells)} cells, but the header on line {header_line} has {len(header)}; name every column, "
            "and where commas part the cells write 0.9, not the decimal comma 0,9"
        )


def parse_number(text: str) -> float:
    """A cell such as 0.85, 0,85, 85% or 8.5e-1."""
    found = _NUMBER.fullmatch(text.translate(_PLAIN))
    if not found:
        raise InputError(f"{quote(text)} is not a number; write one such as 0.85")
    digits, exponent, percent = found.groups()
    # Moving the exponent gives exactly the float of the plain spelling, which dividing by 100 does not.
    return float(f"{digits.replace(',', '.')}e{int(exponent or 0) - 2 * len(percent)}")


def parse_grouped_number(text: str, decimal_marks: Collection[str]) -> float:
    """A number that may be over 1,000. It is refused if its one mark may or may not group thousands, as in 1,500.

    `decimal_marks` are those that the file is known to use for decimals.
    """
    grouped = re.fullmatch(r"([1-9][0-9]{0,2})([.,])([0-9]{3})", text)
    if grouped and grouped[2] not in decimal_marks:
        whole, _, rest = grouped.groups()
        raise InputError(f"{text!r} is ambiguous; write {whole}{rest} or {float(f'{whole}.{rest}'):g}")
    if not grouped and (thousands := _THOUSANDS.fullmatch(text)):
        text = text.replace(thousands["mark"], "")
    return parse_number(text)


def parse_probability(text: str) -> float:
    value = parse_number(text)
    if 1 < value <= 100 and not text.endswith("%"):
        raise InputError(
            f"{value:g} is not between 0 and 1; if it is a percentage, write {value:g}% or {value / 100:g}"
        )
    if not 0 <= value <= 1:
        raise InputError(f"{quote(text)} is not a probability; write a number from 0 to 1")
    return value


def expand_range(word: str) -> list[str]:
    """11-13 stands for 11, 12 and 13. Any other word stands for itself."""
    found = re.fullmatch(r"([0-9]{1,9}) *[-–] *([0-9]{1,9})", word)
    if not found or not 0 <= int(found[2]) - int(found[1]) < size_limits.INSTANCES:
        return [word]
    return [str(number) for number in range(int(found[1]), int(found[2]) + 1)]
