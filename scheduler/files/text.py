"""Reads text, tables and numbers in the many forms in which editors and spreadsheets save them.

This module deals with encodings, delimiters and spellings, and not with what a file means. Here a *cell* is one value
of a table's row, as in a spreadsheet.
"""

import codecs
import csv
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator
from typing import TextIO

from scheduler.errors import InputError, LimitError
from scheduler.files.error_context import FilePath, quote
from scheduler.model import size_limits

_log = logging.getLogger(__name__)

GZIP_MAGIC = b"\x1f\x8b"
# The most characters in a line. It is far beyond any real row, and splitting such a line costs little memory.
LINE_LENGTH = 2**20
# The bytes at the start of a file from which its encoding is guessed.
_ENCODING_SAMPLE_BYTES = 4096
# A sample is taken for UTF-16 if more than one byte in this many is a zero on the same side. Plain ASCII has one in 2.
_BYTES_PER_UTF16_ZERO = 8
# The lines at the start of a file from which its delimiter is guessed. They are enough to outweigh any titles.
_DELIMITER_SAMPLE_LINES = 50

# The byte-order marks of each encoding. UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# The first bytes of a zip archive, such as .xlsx, and of an .xls file.
_SPREADSHEET_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# This finds signs that a text is not really Windows-1252. Other code pages and damaged UTF-8, if they are read as such,
# give long runs of accents, or symbols that names do not have.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[^\x00-\x7fÀ-ÿŒœŠšŽž€°µ²ºª«»–—…\u2018\u2019“”„\xa0]|[ÂÃâ][^\x00-\x7fÀ-ÿ]")
# The comma comes last and so loses ties: beside another delimiter it is a decimal comma.
_DELIMITERS = "\t;|,"
_SEP_LINE = re.compile(r'\s*"?sep=(.)"?[\s,;]*$', re.IGNORECASE | re.MULTILINE)
# A quoted cell, which may be wrapped over a few lines. A stray quotation mark must not hide the rest of the file.
_QUOTED = re.compile(r'"[^"\n]*(?:\n[^"\n]*){0,3}"')
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:[eE]([+-]?[0-9]{1,3}))?\s*(%?)")
# Digits grouped in threes, as in 1 500 or 12,500.5. A decimal mark must differ from the mark between them.
_THOUSANDS = re.compile(
    r"[1-9][0-9]{0,2}(?P<mark>[.,'\u2019\s])[0-9]{3}(?:(?P=mark)[0-9]{3})*(?:(?!(?P=mark))[.,][0-9]+)?"
)
# This translates to ASCII the full-width digits and signs of East Asian keyboards, and the typographic minus.
_TO_ASCII = {code + 0xFEE0: code for code in b"0123456789.,%+-"} | {ord("−"): ord("-")}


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
    text = _decode(data, path)
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # These are byte-order marks, and DOS's end-of-file mark.
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_text(text)
    return text


def detect_encoding(data: bytes) -> str:
    """The Unicode encoding of a file that begins with `data`, by its byte-order mark or its zero bytes; else UTF-8."""
    if data.startswith(_SPREADSHEET_MAGIC):
        raise InputError("is a spreadsheet or an archive, not text; save it as CSV, or unpack it")
    for marks, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return encoding
    # In UTF-16 every digit and delimiter has a zero byte, always on the same side.
    head = data[:_ENCODING_SAMPLE_BYTES]
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) // _BYTES_PER_UTF16_ZERO:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8-sig"


def _decode(data: bytes, path: FilePath) -> str:
    """The bytes as text in their Unicode encoding or else, with a warning about `path`, in Windows-1252."""
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace")
    line = before.count("\n") + 1
    # Western spreadsheets save CSV in Windows-1252. No file names its code page, so the guess is logged.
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
    found = _CONTROL.search(text)
    if found:
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"line {line}: holds the binary byte {ord(found[0]):#04x}; give a text file, saved as UTF-8")


def detect_delimiter(text: str) -> str:
    """The delimiter that Excel's `sep=` line names, or else the one found on most of the first lines."""
    head = text[:LINE_LENGTH].lstrip()
    declared = _SEP_LINE.match(head)
    if declared and declared[1] != '"':
        return declared[1]
    lines = [line for line in _QUOTED.sub("", head).split("\n") if line.strip()][:_DELIMITER_SAMPLE_LINES]
    # Tabs at the ends of a line are stray spacing.
    return max(_DELIMITERS, key=lambda delimiter: sum(delimiter in line.strip() for line in lines))


def read_lines(stream: TextIO) -> Iterator[str]:
    """The lines of `stream`. A line longer than `LINE_LENGTH` raises LimitError before the rest of it is read."""
    for line, text in enumerate(iter(lambda: stream.readline(LINE_LENGTH + 1), ""), 1):
        if len(text) > LINE_LENGTH:
            raise LimitError(f"line {line}: is longer than {LINE_LENGTH:,} characters; put each row on its own line")
        yield text


def read_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and trimmed cells, without trailing empty ones. Blank rows and `sep=` are skipped."""
    # Unless it is strict, the reader lets a stray quotation mark swallow the rest of the file.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    line = first_line
    try:
        for row in reader:
            cells = [_join_wrapped_lines(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (line == 1 and cells[0].lower().startswith("sep=")):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        cause = str(error).replace("\t", "\\t")
        raise InputError(f"line {line}: is not a row of a table ({cause}); check its quotation marks") from None


def _join_wrapped_lines(cell: str) -> str:
    """A cell's text on one line, trimmed. A line break becomes a space, or nothing after a hyphen or underscore."""
    if "\n" not in cell:
        return cell.strip()
    lines = filter(None, map(str.strip, cell.split("\n")))
    return "".join(line if line.endswith(("-", "_")) else f"{line} " for line in lines).strip()


def check_width(cells: list[str], header: list[str], header_line: int) -> None:
    """Raise InputError if a row has more cells than the header, which is often due to a decimal comma."""
    if len(cells) > len(header):
        raise InputError(
            f"has {len(cells)} cells, but the header on line {header_line} has {len(header)}; name every column, "
            "and where commas part the cells write 0.9, not the decimal comma 0,9"
        )


def parse_number(text: str) -> float:
    """The number in a cell such as 0.85, 0,85, 85% or 8.5e-1. Raises InputError for anything else."""
    found = _NUMBER.fullmatch(text.translate(_TO_ASCII))
    if not found:
        raise InputError(f"{quote(text)} is not a number; write one such as 0.85")
    digits, exponent, percent = found.groups()
    power = int(exponent or 0)
    if percent:
        # Lowering the exponent gives exactly the float of the plain spelling, which dividing by 100 does not.
        power -= 2
    return float(f"{digits.replace(',', '.')}e{power}")


def parse_grouped_number(text: str, decimal_marks: Collection[str]) -> float:
    """A number whose thousands may be grouped, as in 1 500 or 12,500.5.

    A form such as 1,500 is ambiguous. It is read as a decimal if its mark is among the `decimal_marks` that the file is
    known to use, and is refused otherwise.
    """
    ambiguous = re.fullmatch(r"([1-9][0-9]{0,2})([.,])([0-9]{3})", text)
    if ambiguous and ambiguous[2] not in decimal_marks:
        whole, _, rest = ambiguous.groups()
        raise InputError(f"{text!r} is ambiguous; write {whole}{rest} or {float(f'{whole}.{rest}'):g}")
    thousands = _THOUSANDS.fullmatch(text)
    if thousands and not ambiguous:
        text = text.replace(thousands["mark"], "")
    return parse_number(text)


def parse_probability(text: str) -> float:
    """A number from 0 to 1, or a percentage with its sign. Raises InputError for anything else."""
    value = parse_number(text)
    if 1 < value <= 100 and not text.endswith("%"):
        raise InputError(
            f"{value:g} is not between 0 and 1; if it is a percentage, write {value:g}% or {value / 100:g}"
        )
    if not 0 <= value <= 1:
        raise InputError(f"{quote(text)} is not a probability; write a number from 0 to 1")
    return value


def expand_range(word: str) -> list[str]:
    """The words that a range stands for: "11-13" gives 11, 12 and 13. Any other word gives only itself."""
    found = re.fullmatch(r"([0-9]{1,9}) *[-–] *([0-9]{1,9})", word)
    if not found or not 0 <= int(found[2]) - int(found[1]) < size_limits.INSTANCES:
        return [word]
    return [str(number) for number in range(int(found[1]), int(found[2]) + 1)]
