"""Text files: their encoding, their separator and their cells."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import message, option
from xpanel._utils.notes import NoteKind, warn
from xpanel.io import source
from xpanel.io.labels import fold
from xpanel.io.source import HEAD_ROWS, Sheet
from xpanel.panel.memory import require_memory

GUESSED_ENCODING = NoteKind(
    "guessed_encoding",
    "warning",
    "The file is not in UTF-8. Its encoding is a guess: {script}, which gives {example!r}.",
    "Confirm it with {confirmation}, or name the right one.",
)

# UTF-32's little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# A word of one Chinese character, which is two bytes.
_LONE_CHARACTER = re.compile(rb"(?<![A-Za-z\x80-\xff])[\xb0-\xf7][\xa1-\xfe](?![A-Za-z\x80-\xff])")
_SAMPLE = 2_000_000
_BYTES_PER_CELL = 70  # a Python string, and the references to it


def read_text(file: Path, encoding: str | None) -> str:
    """A file's text. A byte-order mark decides the encoding, then `encoding`, then a guess."""
    raw = file.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        with source.library_errors("a gzip file"), gzip.open(io.BytesIO(raw)) as stream:
            raw = stream.read(source.MAX_BYTES + 1)
        source.require_bytes(len(raw))
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw[:2_000])
    control_bytes = re.findall(rb"[\x01-\x08\x0e-\x19]", raw[:2_000])
    if not known and len(control_bytes) > 10:
        raise PanelError("This is neither text nor a format that xpanel reads. Save it as CSV.")
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise XPanelError(
            option(encoding=encoding) + " is not known. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        # Some valid UTF-8 beyond ASCII means a mixture, or a code page that is not Western.
        if (
            known
            or (_is_western(raw) and not raw.decode("utf-8", "ignore").isascii())
            or _is_mixed(raw)
        ):
            line = raw.count(b"\n", 0, error.start) + 1
            raise PanelError(
                f"Line {line} has the byte {raw[error.start]:#x}, which is not valid in "
                f"{known or 'utf-8'}. Save the file as UTF-8, or name its encoding, as in "
                + _other_encodings(raw)
            ) from None
        text = _guess_code_page(raw)
    return text.removeprefix("\ufeff").replace("\0", "")


def _is_mixed(raw: bytes) -> bool:
    """Whether most of the text beyond ASCII is valid UTF-8, as that of no other encoding is."""
    text = raw[:_SAMPLE].decode("utf-8", "replace")
    return 4 * text.count("\ufffd") <= len(re.findall("[^\0-\x7f]", text))


def _unmarked_utf16(start: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows itself by a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_western(raw: bytes) -> bool:
    """Accented letters stand alone among plain ones. Other scripts come in runs of high bytes."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", raw[:_SAMPLE])]
    lone_characters = len(_LONE_CHARACTER.findall(raw[:_SAMPLE]))
    return sum(length for length in runs if length > 3) + 2 * lone_characters <= sum(runs) / 4


def _other_encodings(raw: bytes) -> str:
    """The end of a sentence that suggests encodings."""
    if _is_western(raw):
        return message("{encoding='cp1252'} or {encoding='cp1250'}.")
    return message("{encoding='gbk'} for Chinese; or 'big5', 'shift_jis', 'cp949' or 'cp1251'.")


def _guess_code_page(raw: bytes) -> str:
    """Text that is not UTF-8, read as Western European or Chinese, with a warning."""
    if _is_western(raw):
        script, strictest, name = "Western European", "cp1252", "cp1252"
    else:
        # GB 2312, the common characters of GBK, is narrow enough for most other text to fail it.
        script, strictest, name = "Chinese", "gb2312", "gbk"
    try:
        raw.decode(strictest)
    except UnicodeDecodeError:
        raise PanelError(
            "The text is neither UTF-8 nor Western European. Name its encoding, as in "
            + _other_encodings(raw)
        ) from None
    text = raw.decode(name)
    match = re.search("[^\0-\x7f\xa0]", text)
    if match:  # The first cell beyond ASCII lets the user judge the guess.
        before = re.split('[,;"\t\r\n]', text[max(match.start() - 20, 0) : match.start()])[-1]
        after = re.split('[,;"\t\r\n]', text[match.start() : match.end() + 20])[0]
        confirmation = option(encoding=name)
        warn(GUESSED_ENCODING(script=script, example=before + after, confirmation=confirmation))
    return text


def split_text(text: str, keys: Collection[str] = ()) -> Sheet:
    """Cut text into cells. `keys` are names that the header should have."""
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE)  # Excel's convention
    if declared:
        delimiter, text = declared[1], text[declared.end() :]
    elif re.match(r"[\w ,]+\\\w+\t", text):  # Eurostat's keys are packed with commas
        delimiter = "\t"
    else:
        delimiter = _choose_delimiter(text[:_SAMPLE], keys)
    cells = text.count(delimiter) if delimiter != " " else 0
    source.require_cells(cells)
    require_memory(
        _BYTES_PER_CELL * cells + 4 * len(text),
        "Reading this text line by line",
        "Give every line the same number of cells, which needs far less, or save it as Parquet.",
    )
    try:
        rows = dict(_records(text, delimiter, strict=True))
    except PanelError:
        # A space after a closing quote is harmless, unlike a quote that swallows lines.
        rows = dict(_records(text, delimiter, strict=False))
    return Sheet(rows, delimiter)


def _records(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """The records that are not blank, each with the number of the line on which it starts."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            if not strict and reader.line_num > line:
                raise csv.Error
            cells = list(map(str.strip, row))
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise PanelError(
            f'Line {line} has a quotation mark (") that is not closed, or a cell of more than '
            f"{csv.field_size_limit():,} characters. Correct the line."
        ) from None


def _choose_delimiter(sample: str, keys: Collection[str]) -> str:
    """The separator that finds the most `keys` in a row, then the most rows of equal width.

    It is a space if no other splits any line.
    """
    wanted = {fold(key) for key in keys}

    def merit(delimiter: str) -> tuple[int, int, int]:
        lines = io.StringIO(sample, newline=None)
        try:
            rows = list(
                islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), HEAD_ROWS)
            )
        except csv.Error:
            rows = []
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, agreeing = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        headers = [row for row in rows if len(row) > max(1, width / 2)] if wanted else []
        named = max((len(wanted & set(map(fold, row))) for row in headers), default=0)
        # Decimal commas are as regular as separators, so a comma must win clearly.
        return named, agreeing * (4 if delimiter == "," else 5), width

    merits = {delimiter: merit(delimiter) for delimiter in "\t;|,"}
    best = max(merits, key=merits.__getitem__)
    return best if any(merits[best]) else " "
