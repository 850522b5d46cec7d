"""Opening a file, unpacking it and telling its format from its first bytes."""

import gzip
import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

from regimejax.data.reading import limits
from regimejax.data.reading.cells import quote
from regimejax.data.reading.decoding import decode
from regimejax.data.reading.delimited import split_text
from regimejax.data.reading.grid import Sheet
from regimejax.data.reading.typed import read_parquet, read_stata
from regimejax.data.reading.workbook import read_xls, read_xlsx

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_XLS = b"\xd0\xcf\x11\xe0"
_WORKBOOK = "xl/workbook.xml"
# Before Stata 13 a file begins with its format's number, its byte order and a one.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".prn", ".dat", ".xls", ".xlsx", ".xlsm", ".dta", ".parquet"}


def load_sheets(path: Path, encoding: str | None, decimal: str | None) -> list[Sheet]:
    """The cells of the file at `path`: a workbook's sheets, or one sheet for any other format."""
    limits.check_bytes(path.stat().st_size)
    content = _read_bounded(path.open("rb"), "the file")
    with limits.opening("archive"):
        if content.startswith(_GZIP):
            content = _read_bounded(gzip.GzipFile(fileobj=io.BytesIO(content)))
        elif content.startswith(_ZIP) and _WORKBOOK not in (archive := _open_zip(content)).namelist():
            content = _read_bounded(archive.open(_data_file(archive.namelist())))
        is_xlsx = content.startswith(_ZIP) and _WORKBOOK in _open_zip(content).namelist()
    if is_xlsx or content.startswith(_XLS):
        return read_xlsx(content) if is_xlsx else read_xls(content)
    if content.startswith((*_ZIP, _GZIP)):
        raise ValueError("the archive holds another archive; unpack it first")
    if _STATA.match(content):
        return [read_stata(content)]
    # A text file may begin with the same four letters, but has no zero bytes.
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return [read_parquet(content)]
    content, decoded = decode(content, encoding)
    return [replace(split_text(content, decimal), decoded=decoded)]


def _read_bounded(stream: IO[bytes] | gzip.GzipFile, what: str = "the unpacked file") -> bytes:
    """All of `stream`, whose length may be unknown (a pipe) or misstated (an archive)."""
    with stream:
        limits.check_bytes(len(content := stream.read(limits.MAX_BYTES + 1)), what)
    return content


def _open_zip(content: bytes) -> zipfile.ZipFile:
    members = (archive := zipfile.ZipFile(io.BytesIO(content))).infolist()
    limits.check_bytes(sum(member.file_size for member in members), "the unpacked file")
    # zipfile bounds the output of these two methods only.
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise limits.RefusedError("the archive uses a compression method other than deflate; unpack it first")
    return archive


def _data_file(names: list[str]) -> str:
    if {"xl/workbook.bin", "content.xml", "[Content_Types].xml"} & set(names):
        raise limits.RefusedError("this kind of document is not supported; save the table as .xlsx or .csv")
    # macOS adds a hidden twin of each file to the archives it makes.
    names = [name for name in names if not name.endswith("/") and PurePosixPath(name).name[:1] != "."]
    names = [name for name in names if PurePosixPath(name).suffix.lower() in _DATA_SUFFIXES] or names
    names = [name for name in names if not name.startswith("Metadata_")] or names  # as the World Bank adds
    if len(names) != 1:
        listed = ", ".join(map(quote, names[:5]))
        raise limits.RefusedError(f"the archive holds {len(names)} files ({listed}); unpack it and read one of them")
    return names[0]
