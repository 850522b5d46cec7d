"""Turning the bytes of a text file into text."""

import codecs
import re

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_PRINTABLE = bytes([*range(9, 14), 26, *range(32, 256)])
# A name in angle brackets, such as <DATE>, has no closing tag.
_MARKUP = re.compile(rb'\s*(<[!?][a-z]|<html|<[a-z]+[\s>].*?(</|/>)|[{\[]\s*["{\[]|%PDF)', re.IGNORECASE | re.DOTALL)


def decode(content: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8 with "\\n" for line ends, and whether its encoding is known rather than assumed."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    chosen, known = marked or encoding or _unmarked_utf16(content), True
    try:
        if chosen or not content.isascii():
            # Joining files leaves byte-order marks inside.
            content = content.decode(chosen or "utf-8").replace("\ufeff", "").encode(errors="replace")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            line = content[: error.start].decode(chosen or "utf-8", "replace").count("\n") + 1
            advice = "the file is damaged" if marked else "pass another encoding="
            raise ValueError(f"line {line} is not valid {chosen}; {advice}") from None
        # Code pages agree on digits and separators, so the choice matters only if a name depends on it.
        content, known = content.decode("cp1252", "replace").encode(), False
    content = content.rstrip(b"\x1a")  # with which DOS programs end a file
    if content.translate(None, _PRINTABLE):
        raise ValueError("the file is binary, not text (CSV, TSV), an Excel workbook, Stata or Parquet")
    if not content or content.isspace():
        raise ValueError("the file is empty")
    if _MARKUP.match(content):
        raise ValueError("the file holds HTML, XML, JSON or PDF, not a table; download or save it as CSV")
    for end in (b"\r\r\n", b"\r\n", b"\r"):
        content = content.replace(end, b"\n") if b"\r" in content else content
    return content, known


def _unmarked_utf16(content: bytes) -> str | None:
    """The byte order of UTF-16 without a mark, in which every other byte of a digit is zero."""
    even, odd = content[0:4096:2], content[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    return None
