"""Files as people name and save them, in whichever encoding and line ending their editor chose."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from fairocp.errors import InputError

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff].*")
_COMMENT = re.compile(r"""(?:[^#"']|"(?:\\.|[^"\\])*"|'[^']*')*#""")


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a UTF-16 or UTF-32 byte-order mark declares."""
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark by the zero that goes with each ASCII character."""
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def find_file(name: str) -> Path:
    """The path of a file that a text names, whatever the locale and however its accents are stored.

    Most disks hold names in UTF-8 even when the locale says otherwise, and macOS splits an accent
    from its letter. Where no spelling exists, the path is one that the system can at least look up.
    """
    forms = [name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)]
    in_utf8 = [os.fsdecode(form.encode("utf-8", "surrogateescape")) for form in forms]
    return Path(next(filter(os.path.exists, [*forms, *in_utf8]), in_utf8[0]))


def readable(path: str | Path) -> str:
    """A path as text that can be printed and saved, even if the locale could not decode it."""
    return str(path).encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with no byte-order mark and with `\\n` between lines."""
    try:
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path} is over the limit of {max_bytes // 2**20} MiB")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    encoding = marked_encoding(content) or unmarked_utf16(content) or "utf-8-sig"
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    try:
        text = content.decode(encoding, errors).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not valid {encoding} text; save the file as UTF-8") from error
    # A legacy code page cannot be told from its bytes, which matters everywhere but in a comment.
    for stray in _STRAY_BYTE.finditer(text):
        if not _COMMENT.match(text, text.rfind("\n", 0, stray.start()) + 1, stray.start()):
            line = text.count("\n", 0, stray.start()) + 1
            raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8")
    return _STRAY_BYTE.sub("", text)
