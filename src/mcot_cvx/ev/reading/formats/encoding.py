"""From bytes to text."""

import codecs
import re
from contextlib import suppress
from itertools import islice

from charset_normalizer import from_bytes

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.result import Note

# Latin code pages in order of likelihood, which breaks a tie. A table has too few accented letters for
# charset-normalizer to tell these apart, so the words of its header do.
_LATIN = ("cp1252", "cp1250", "iso8859-2", "cp850", "mac-roman", "cp852", "latin-1")
_OTHER_SCRIPTS = ["cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "big5", "cp949"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# The bytes that are looked at, and the share of control characters that no text has.
_SAMPLE, _BINARY = 4096, 0.02
_STRAY = re.compile("[\udc80-\udcff]")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")


def decode(data: bytes, encoding: str | None) -> tuple[str, list[Note]]:
    """The text of a file, and a note on any guess."""
    option = spell("encoding")
    if certain := encoding or _wide(data):
        try:
            text = data.decode(certain).lstrip("\ufeff")
        except UnicodeError as error:
            raise ModelError(f"The file is not valid {certain} ({error}). Give its encoding with {option}.") from None
        return text, [] if encoding else [Note("file", f"the encoding is {certain}", option)]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:_SAMPLE])) > _BINARY * len(data[:_SAMPLE]):
        raise ModelError(f"The file is not CSV, xlsx, JSON or Parquet. If it is text, give {option}.")
    with suppress(UnicodeError):
        return data.decode("utf-8-sig"), [Note("file", "the encoding is utf-8", option)]
    text = data.decode("utf-8-sig", errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(re.findall("[\x80-\udc7f\udd00-\U0010ffff]", text)) >= strays or data.startswith(codecs.BOM_UTF8):
        text = _STRAY.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        message = f"the encoding is utf-8, but for {strays} bytes that are read as cp1252"
        return text, [Note("file", message, option, warning=True)]
    page = _code_page(data)
    message = f"the encoding is not utf-8, and is taken as {page}; if that is wrong, so are letters outside ASCII"
    return data.decode(page, "replace"), [Note("file", message, option, warning=True)]


def _wide(data: bytes) -> str | None:
    """UTF-16 or UTF-32, in which every ASCII character has a zero byte."""
    head = data[:_SAMPLE]
    if 8 * head.count(0) < len(head) and not head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return None
    # However odd the text, it cannot be in a narrow encoding.
    best = from_bytes(head, cp_isolation=_WIDE, threshold=1.0, preemptive_behaviour=False).best()
    return best.encoding.replace("_", "-") if best and (best.bom or "\n" in str(best) or "\r" in str(best)) else None


def _code_page(data: bytes) -> str:
    lines = list(islice((line for line in data.splitlines() if not line.isascii()), _SAMPLE))
    words = list(dict.fromkeys(word for line in lines for word in _WORD.findall(line) if not word.isascii()))[:200]
    page = max(_LATIN, key=lambda page: sum(_sense(word, page) for word in words))
    letters = b"".join(word for word in words if len(word) > 1)
    senses = [_sense(word, page) for word in words]
    # Latin words are mostly ASCII, accents and all.
    if max(senses) <= 0 and (2 * sum(byte > 127 for byte in letters) > len(letters) or 2 * sum(senses) < -len(words)):
        matches = from_bytes(b"\n".join(lines), cp_isolation=_OTHER_SCRIPTS)
        # A few Cyrillic letters also make faultless Chinese, so the order of the list breaks a tie.
        ranks = [(match.chaos, -match.coherence, _OTHER_SCRIPTS.index(match.encoding)) for match in matches]
        return _OTHER_SCRIPTS[min(ranks)[2]] if ranks else page
    return page


def _sense(word: bytes, page: str) -> float:
    """How much a word with accents looks like one under a code page."""
    try:
        text = word.decode(page)
    except UnicodeError:
        return float("-inf")
    name = read_name(text)
    if text.isalpha() and name.understood and not name.unknown:
        return 3
    return -(len(text) > 2 and not (text.isalpha() and (text[1:].islower() or text.isupper())))
