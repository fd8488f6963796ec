"""Bytes to text, by a byte-order mark, UTF-8's own checks, or the look of the words."""

import codecs
import re
from typing import Any

import numpy as np
import pyarrow as pa

from frequentist.errors import DataError, DataWarning, listing, warn

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk", "mac_roman"]
_FOREIGN_CELL = re.compile(rb"(?<![^,;\t\r\n])[^,;\t\r\n\x80-\xff]*+[\x80-\xff][^,;\t\r\n]*")
# What text in other code pages turns into under cp1252: rare signs, signs inside words, runs of accents.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž\xa0¡£§©«®°±²³´µ·ºª»¼½¾¿×€–—‘’‚“”„…‰™•]"
    r"|[£³¼½¾][a-zà-ÿ]|[À-ÿ]{4}|(?<![A-Za-zÀ-ÿ])[À-ÿ]{2,}(?![A-Za-zÀ-ÿ])|[¡-¿][À-ÿ]{2}|[‚„…‰][À-ÿ]{2}"
)
# What the accented letters of DOS turn into under cp1252: K”ln, Malm”, Orl‚ans, M„dchen.
_FROM_DOS = re.compile(r"[A-Za-z][‚„”‡ˆ‰‹™•][a-z]|[a-z][‚„]|^[^“„”\n]*[a-z]”", re.MULTILINE)


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """A file's text in UTF-8 with no byte-order mark. A file that is so already is not copied."""
    if encoding is None and not _unmarked_utf16(content):
        try:
            as_one_text(pa.py_buffer(content), pa.large_string()).validate(full=True)
        except pa.ArrowInvalid:
            pass
        else:
            return content.removeprefix(codecs.BOM_UTF8)
    return decode(content, encoding).encode("utf-8", "replace")


def as_one_text(content: pa.Buffer, kind: Any = None) -> Any:
    """An Arrow array whose one element is these bytes, which are not copied."""
    ends = pa.py_buffer(np.array([0, content.size], dtype=np.int64))
    return pa.Array.from_buffers(kind or pa.large_binary(), 1, [None, ends, content])


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file. A byte-order mark outranks `encoding`."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content) or detect_encoding(content)
    try:
        return content.decode(encoding)
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Common ones are 'utf-8' and 'cp1252'.") from None
    except UnicodeError as error:
        raise DataError(
            f"It is not valid {encoding} ({error}). Save it again as UTF-8, or give the right encoding."
        ) from None


def detect_encoding(content: bytes) -> str:
    """UTF-8 if the bytes are valid in it, and otherwise the one code page in which they make words."""
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    else:
        return "utf-8"
    if re.search(rb"[\x01-\x08]", content):
        raise DataError("It is not text, nor in another format that is known here. Save the table as CSV.")
    cells = list(dict.fromkeys(_FOREIGN_CELL.findall(content)))[:1000]
    sample = b"\n".join(cells)
    as_utf8 = sample.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) >= as_utf8.count("\ufffd"):
        raise DataError(
            f"Line {line} is not UTF-8, though other text in the file seems to be. Retype that line, or give "
            "the whole file's code page, such as encoding='cp1252'."
        )
    western = sample.decode("cp1252", "replace")
    if _FROM_DOS.search(western) and all(sign.isascii() or sign.isalpha() for sign in sample.decode("cp850")):
        _warn_of_guess("cp850", cells[0])
        return "cp850"
    if not _NOT_WESTERN.search(western):
        # Central European, Turkish and Baltic text can pass for Western where their letters differ.
        for cell in cells:
            if len({cell.decode(page, "replace") for page in ("cp1250", "cp1252", "cp1254", "cp1257")}) > 1:
                _warn_of_guess("cp1252", cell)
                break
        return "cp1252"
    return _likeliest_code_page(cells)


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of digits and delimiters is zero."""
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) < len(head) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _likeliest_code_page(cells: list[bytes]) -> str:
    """The code page under which the cells read as a language, if there is enough text and no close rival."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(cells)
    matches = sorted(from_bytes(sample, cp_isolation=_CODE_PAGES), key=lambda match: -match.coherence)
    coherence = [match.coherence for match in matches] + [0.0, 0.0]
    if len(sample) >= 100 and coherence[0] - coherence[1] >= 0.2:
        _warn_of_guess(matches[0].encoding, cells[0])
        return matches[0].encoding
    pages = [match.encoding for match in matches][:7] or ["cp1252", "cp1250", "cp1251"]
    pages.append("cp850")
    readings = (f"encoding={page!r} gives {cells[0].decode(page, 'replace')[:30]!r}" for page in pages)
    raise DataError(
        "It is not UTF-8, and its text does not show which code page it is in. Save it as UTF-8, or give "
        f"the encoding: {listing(readings, 8)}."
    )


def _warn_of_guess(page: str, cell: bytes) -> None:
    warn(
        f"The file is not UTF-8 and was read as {page}, which gives {cell.decode(page, 'replace')[:40]!r}. "
        "If those letters are wrong, give the right encoding.",
        DataWarning,
    )
