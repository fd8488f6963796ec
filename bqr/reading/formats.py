"""A file's format, by its first bytes, since exports often carry the wrong extension."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath

from frequentist.errors import DataError, listing

OLE = b"\xd0\xcf\x11\xe0"  # the container of xls, and of any workbook with a password
ZIP = b"PK\x03\x04"

_MOST_LAYERS = 3  # such as an rds file, which is compressed itself, in a zip archive
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9]1AY&SY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_SIGNATURES = {
    "workbook": re.escape(ZIP) + b"|" + OLE,
    "Parquet": rb"PAR1\x15",
    # Before Stata 13, a file opens with its release, its byte order and the number 1.
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]|.{40}ASCII SPSS PORT FILE|.{456,480}SPSSPORT",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*",
    "R": rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n",
}
_FOREIGN = {
    "a SAS CPORT file, which only SAS can open": (b"**COMPRESSED**",),
    "an Arrow or Feather file": (b"ARROW1",),
    "compressed with Zstandard, 7-Zip or RAR": (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a"),
    "a PDF document": (b"%PDF",),
    "a web page or XML": (b"<!DOCTYPE", b"<!doctype", b"<html", b"<table", b"<?xml"),
    "JSON": (b'{"', b"[{", b"{\n", b"[\n"),
}


def find_format(content: bytes) -> str:
    """One of "text", "workbook", "Parquet", "Stata", "SPSS", "SAS" and "R"."""
    if not content:
        raise DataError("The file is empty.")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, content, re.DOTALL):
            return kind
    if content[257:263] in (b"ustar\x00", b"ustar "):
        raise DataError("It is a tar archive. Unpack it, and name the file that holds the table.")
    for description, signatures in _FOREIGN.items():
        if content.startswith(signatures):
            raise DataError(f"It is {description}. Save the table as CSV, xlsx or Parquet.")
    return "text"


def unpack(content: bytes) -> bytes:
    """The file inside gzip, bzip2, xz or a zip archive of one file. Any other file is returned as it is."""
    for _ in range(_MOST_LAYERS):
        try:
            inner = _inside(content)
        except (
            OSError,
            EOFError,
            ValueError,
            RuntimeError,
            zlib.error,
            lzma.LZMAError,
            zipfile.BadZipFile,
        ) as error:
            if isinstance(error, DataError):
                raise
            kind = (
                "no sound xlsx workbook or zip archive"
                if content.startswith(ZIP)
                else "a damaged compressed file"
            )
            raise DataError(f"It is {kind} ({error}). Save or copy it again, with no password.") from error
        if inner is None:
            return content
        content = inner
    raise DataError("It is an archive within archives. Unpack it, and name the file that holds the table.")


def _inside(content: bytes) -> bytes | None:
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, content):
            return decompress(content)
    if not content.startswith(ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [each.filename for each in archive.infolist() if not each.is_dir()]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return None  # a workbook
        # macOS adds hidden files of its own to an archive.
        names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
        if len(names) != 1:
            raise DataError(
                f"It is a zip archive of {len(names)} files ({listing(map(repr, names))}). Unpack it, and name "
                "the file that holds the table."
            )
        return archive.read(names[0])
