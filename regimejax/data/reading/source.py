"""Opening a file, unpacking it and telling its format from its first bytes."""

import gzip
import io
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

from regimejax.data.reading import limits
from regimejax.data.reading.decoding import decode
from regimejax.data.reading.delimited import split_text
from regimejax.data.reading.grid import Sheet, quote
from regimejax.data.reading.typed import is_parquet, is_stata, read_parquet, read_stata
from regimejax.data.reading.workbook import read_xls, read_xlsx

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_XLS = b"\xd0\xcf\x11\xe0"
_DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".prn", ".dat", ".xls", ".xlsx", ".xlsm", ".dta", ".parquet"}


def load_sheets(path: Path, encoding: str | None, decimal: str | None) -> list[Sheet]:
    """The cells of the file at `path`: a workbook's sheets, or one sheet for any other format."""
    limits.check_bytes(path.stat().st_size)
    with path.open("rb") as stream:
        content = _read_bounded(stream, "the file")
    content = _unpack(content)
    if content.startswith(_ZIP) and "xl/workbook.xml" in _open_zip(content).namelist():
        return read_xlsx(content)
    if content.startswith((*_ZIP, _GZIP)):
        raise ValueError("the archive holds another archive; unpack it first")
    if content.startswith(_XLS):
        return read_xls(content)
    if is_stata(content):
        return [read_stata(content)]
    if is_parquet(content):
        return [read_parquet(content)]
    content, decoded = decode(content, encoding)
    return [replace(split_text(content, decimal), decoded=decoded)]


def _read_bounded(stream: IO[bytes] | gzip.GzipFile, what: str) -> bytes:
    """All of `stream`, whose length may be unknown (a pipe) or misstated (an archive)."""
    limits.check_bytes(len(content := stream.read(limits.MAX_BYTES + 1)), what)
    return content


def _open_zip(content: bytes) -> zipfile.ZipFile:
    """The archive in `content`, once its members are known to fit within the limit."""
    with limits.opening("archive"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_bytes(sum(member.file_size for member in archive.infolist()), "the unpacked file")
    for member in archive.infolist():
        # zipfile bounds the output of these two methods only.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("the archive uses a compression method other than deflate; unpack it first")
    return archive


def _unpack(content: bytes) -> bytes:
    """The data file inside a zip or gzip archive; anything else as it is."""
    if content.startswith(_GZIP):
        with limits.opening("archive"):
            return _read_bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), "the unpacked file")
    if not content.startswith(_ZIP):
        return content
    archive = _open_zip(content)
    names = archive.namelist()
    if "xl/workbook.xml" in names:
        return content
    if {"xl/workbook.bin", "content.xml", "[Content_Types].xml"} & set(names):
        raise ValueError("this kind of document is not supported; save the table as .xlsx or .csv")
    # macOS adds a hidden twin of each file to the archives it makes.
    names = [name for name in names if not name.endswith("/") and PurePosixPath(name).name[:1] != "."]
    names = [name for name in names if PurePosixPath(name).suffix.lower() in _DATA_SUFFIXES] or names
    names = [name for name in names if not name.startswith("Metadata_")] or names  # as the World Bank adds
    if not names:
        raise ValueError("the archive is empty")
    if len(names) > 1:
        listed = ", ".join(map(quote, names[:5]))
        raise ValueError(f"the archive holds {len(names)} files ({listed}); unpack it and read one of them")
    with limits.opening("archive"), archive.open(names[0]) as stream:
        return _read_bounded(stream, "the unpacked file")
