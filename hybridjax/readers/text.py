"""From a file's bytes to text, whatever its encoding, and text as it is compared."""

import codecs
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from pathlib import Path

from ..errors import InputError

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "mac_roman",
    "cp850",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
]
"""Legacy encodings, in the order in which they are tried."""
_INVALID_BYTE = re.compile("[\udc80-\udcff]")
"""As the error handler `surrogateescape` writes one."""
_MOST_INVALID_BYTES = 999


def folded(text: object) -> str:
    """Text as it is compared: without regard to case, stray spaces or Unicode form."""
    normal = unicodedata.normalize("NFKC", str(text)).replace("\u200b", "")
    return " ".join(normal.casefold().split())


class Spelling:
    """Gives a label as the study spells it, whatever its case; or else as it first came."""

    def __init__(self, labels: Collection[str]) -> None:
        self.known = set(labels)
        self.by_folded = {folded(label): label for label in labels}

    def __call__(self, cell: str) -> str:
        text = cell.strip("'=\"")
        text = text.removesuffix(".0") if text.removesuffix(".0") in self.known else text
        return text if text in self.known else self.by_folded.setdefault(folded(text), text)


def read_limited(path: Path, limit: int) -> bytes:
    """The file's content, unless it has over `limit` bytes."""
    try:
        if path.is_file() and path.stat().st_size > limit:
            content = None
        else:
            with path.open("rb") as stream:  # a pipe has no size to ask for
                content = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {str(path)[:300]}: {cause}.") from None
    if content is None or len(content) > limit:
        raise InputError(f"{path.name} is larger than the limit of {limit // 1_000_000} MB.")
    return content


def decode(
    name: str, content: bytes, encoding: str | None = None, expected: Sequence[str] = ()
) -> tuple[str, str | None]:
    """The text, with Unix line ends; and the legacy code page, if one was guessed.

    `expected` lists names that it should hold, which tell one legacy code page from another.
    """
    encoding = encoding or _evident_encoding(content)
    code_page = None
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{name} cannot be read as {encoding}: {error}. Name its encoding with --encoding."
            ) from None
        text, code_page = _decode_legacy(content, expected)
    text = text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    if "\x00" in text:
        raise InputError(f"{name} is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), code_page


def _evident_encoding(content: bytes) -> str | None:
    """That of a byte-order mark, or UTF-16 if many bytes are zero."""
    for mark, encoding in _BOMS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) <= len(head) // 4:
        return None
    even_bytes = head[::2]
    odd_bytes = head[1::2]
    return "utf-16-le" if odd_bytes.count(0) > even_bytes.count(0) else "utf-16-be"


def _decode_legacy(content: bytes, expected: Sequence[str]) -> tuple[str, str]:
    """The first decoding that holds the expected names, or else the likeliest."""
    wanted = [folded(word) for word in expected if not word.isascii()]
    decodings = _decodings(content)
    likeliest = next(decodings)
    for text, code_page in chain([likeliest], decodings):
        if all(word in folded(text) for word in wanted):
            return text, code_page
    return likeliest


def _decodings(content: bytes) -> Iterator[tuple[str, str]]:
    """What is not valid UTF-8 is UTF-8 with a few legacy bytes pasted in, or a legacy code page."""
    escaped = content.decode("utf-8", "surrogateescape")
    repaired, invalid = _INVALID_BYTE.subn(_as_legacy, escaped, count=_MOST_INVALID_BYTES + 1)
    not_ascii = len(escaped) - len(escaped.encode("ascii", "ignore"))
    valid = not_ascii - invalid
    if invalid <= min(valid, _MOST_INVALID_BYTES):
        yield repaired, _CODE_PAGES[0]
    for code_page in sorted(_CODE_PAGES, key=lambda page: page != _other_alphabet(content)):
        yield content.decode(code_page, "replace"), code_page


def _other_alphabet(content: bytes) -> str | None:
    """Western words have a few accents. Whole words of such bytes are Cyrillic or Greek."""
    words = re.findall(rb"[\x80-\xff]+", content[:200_000])
    long = b" ".join(word for word in words if len(word) > 3)
    if len(long) < 0.7 * sum(map(len, words)):
        return None
    if len(re.findall(rb"[\xdc-\xff]", long)) < 0.6 * len(long):
        return None  # small letters would be the most
    # Greek has no letter at the last byte, and its final sigma comes only at the end of a word.
    is_greek = not re.search(rb"\xff|\xf2[\xdc-\xff]", long) and re.search(
        rb"[\xdc-\xdf]", long[1:]
    )
    return "cp1253" if is_greek else "cp1251"


def _as_legacy(invalid: re.Match[str]) -> str:
    byte = invalid.group().encode("utf-8", "surrogateescape")
    return byte.decode(_CODE_PAGES[0], "replace")
