"""From bytes to text, and text that a spreadsheet does not take for a formula."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    """Return a file's text and its encoding, which is found out unless it is given."""
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            f"{path}: this is a workbook or a compressed file; save the table as plain CSV"
        )
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_unicode(data)
    try:
        return data.decode(chosen), chosen
    except LookupError:
        raise ValueError(
            f'{path}: {chosen!r} is not a text encoding; try encoding="cp1252"'
        ) from None
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        line = len(re.findall(r"\r\n?|\n", before)) + 1
        fault = f"{path}, line {line}: byte {error.object[error.start]:#x} is not {chosen}"
        if encoding or not chosen.startswith("utf-8"):
            raise ValueError(
                f"{fault}; save the file as UTF-8, or name its code page with encoding=..."
            ) from None
    text, chosen = _decode_legacy(data, chosen)
    warnings.warn(
        f"{fault}, so it is read as Western European (cp1252); if names look wrong, "
        'give the code page, as in encoding="cp1251"',
        stacklevel=2,
    )
    return text, chosen


def _unmarked_unicode(data: bytes) -> str:
    """Tell UTF-16 from UTF-8 by the zero byte that it puts beside each digit."""
    head = data[:4000]
    for start, name in enumerate(["utf-16-be", "utf-16-le"]):
        if head[start::2].count(0) > len(head) / 4:
            return name
    return "utf-8"


def _decode_legacy(data: bytes, utf8: str) -> tuple[str, str]:
    """Decode a code page, or UTF-8 into which a few bytes of one have strayed."""
    text = data.decode(utf8, "surrogateescape")
    n_stray = len(_STRAY_BYTE.findall(text))
    if utf8 == "utf-8-sig" or len(re.findall(r"[^\x00-\x7f]", text)) >= 2 * n_stray:
        western = bytes(range(128, 256)).decode("cp1252", "replace")
        return text.translate(dict(enumerate(western, 0xDC80))), utf8
    try:
        return data.decode("cp1252"), "cp1252"
    except UnicodeDecodeError:
        # Latin-1 takes every byte, so that the output at least has the input's bytes.
        return data.decode("latin-1"), "latin-1"


def tidy(cell: str) -> str:
    """Return the name in a cell: no stray spaces or spreadsheet guard, accents joined."""
    name = unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b\x00")
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def fold(name: str) -> str:
    """Return a key that is the same for every letter case, width and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def guard(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name
