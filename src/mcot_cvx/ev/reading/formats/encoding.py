"""From bytes to text."""

import codecs
import re

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.result import Note

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of likelihood, which settles a tie.
_CODE_PAGES = ("cp1252", "cp1250", "iso8859-2", "cp850", "mac-roman", "cp852", "cp1251", "latin-1")
_STRAY = re.compile("[\udc80-\udcff]")
_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")


def decode(data: bytes, encoding: str | None) -> tuple[str, list[Note]]:
    """The text of a file, and a note on any guess."""
    option = spell("encoding")
    if certain := encoding or _wide(data):
        try:
            text = data.decode(certain).lstrip("\ufeff")
        except UnicodeError as error:
            raise ModelError(f"The file is not valid {certain} ({error}). Give its encoding with {option}.") from None
        return text, [] if encoding else [Note("file", f"the encoding is {certain}", option)]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 0.02 * len(data[:4096]):
        raise ModelError(f"The file is not CSV, xlsx, JSON or Parquet. If it is text, give {option}.")
    text = data.decode("utf-8-sig", errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if not strays:
        return text, [Note("file", "the encoding is utf-8", option)]
    if len(re.findall("[\x80-\udc7f\udd00-\U0010ffff]", text)) >= strays or data.startswith(codecs.BOM_UTF8):
        text = _STRAY.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        message = f"the encoding is utf-8, but for {strays} bytes that are read as cp1252"
        return text, [Note("file", message, option, warning=True)]
    page = max(_CODE_PAGES, key=lambda page: _sense(data, page))
    message = f"the encoding is not utf-8, and is taken as {page}; if that is wrong, so are letters outside ASCII"
    return data.decode(page), [Note("file", message, option, warning=True)]


def _wide(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by where the zero bytes of ASCII characters fall."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4000]
    zeros = tuple(2 * head[start::4].count(0) > len(head[start::4]) for start in range(4))
    patterns = {
        "utf-16-le": (0, 1, 0, 1),
        "utf-16-be": (1, 0, 1, 0),
        "utf-32-le": (0, 1, 1, 1),
        "utf-32-be": (1, 1, 1, 0),
    }
    return next((encoding for encoding, pattern in patterns.items() if zeros == pattern), None)


def _sense(data: bytes, page: str) -> float:
    """How much the accented words look like words under a code page."""
    try:
        text = data.decode(page)[:50_000]
    except UnicodeError:
        return float("-inf")
    score = 0
    for word in list(dict.fromkeys(word for word in _WORD.findall(text) if not word.isascii()))[:200]:
        name = read_name(word)
        if word.isalpha() and name.understood and not name.unknown:
            score += 3
        elif re.search("[\u0400-\u04ff]", word):
            score += 1 if re.fullmatch("[\u0400-\u04ff]{3,}", word) else -1
        elif len(word) > 2 and not (word.isalpha() and (word[1:].islower() or word.isupper())):
            score -= 1
    return score
