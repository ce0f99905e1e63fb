"""From bytes to lines of text, in the one place that decides on encodings."""

import codecs
import io
import re
from collections.abc import Iterator

from fringetrack.errors import InputError
from fringetrack.formats._files.limits import LONGEST_LINE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CYRILLIC_PAGES = ("cp1251", "cp866", "koi8_r")
_WESTERN_PAGES = ("cp1252", "cp850")
# The first bytes of each one's symbols and everyday characters. Korean comes first, as its range lies within the
# Chinese.
_EAST_ASIAN_PAGES = {"cp949": (0xA1, 0xC8), "gbk": (0xA1, 0xD7), "cp932": (0x81, 0x98), "cp950": (0xA1, 0xC6)}
_COMMON_RUSSIAN = set("оеаинтсрвлкмдпуяыь")
_SAMPLE_BYTES = 65536
# A byte-order mark inside joined files, DOS's end-of-file mark, a crash's padding, and typographers' characters.
_ODDITIES = {"\ufeff": "", "\x1a": "", "\0": "", "\u200b": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}


def _east_asian_page(sample: bytes) -> str | None:
    """These spend two bytes on a character. The right one decodes everything, and into its commonest characters."""

    def common_share(page: str) -> float:
        try:
            letters = [letter for letter in codecs.getincrementaldecoder(page)().decode(sample) if not letter.isascii()]
        except UnicodeDecodeError:
            return 0.0
        low, high = _EAST_ASIAN_PAGES[page]
        pairs = [letter.encode(page) for letter in letters]
        return sum(
            len(pair) == 2 and low <= pair[0] <= high and (page == "cp932" or pair[1] > 0x7F or page == "cp950")
            for pair in pairs
        ) / (len(pairs) + 0.5)

    best = max(_EAST_ASIAN_PAGES, key=common_share)
    # An accented letter and the plain one after it also make a pair, but Western text has no runs of them.
    return best if common_share(best) > 0.6 and re.search(rb"[\x81-\xfe]{2}|\x81[\x40-\x7e]", sample) else None


def _code_page(sample: bytes) -> str:
    """A recording has too few letters for a statistical guess, so Russian is recognised by its commonest ones."""
    words = b" ".join(re.findall(rb"[\x80-\xff]{3,}", sample))

    def russian(page: str) -> int:
        text = words.decode(page, "replace")
        return sum(2 * (letter in _COMMON_RUSSIAN) + (letter.lower() in _COMMON_RUSSIAN) for letter in text)

    best = max(_CYRILLIC_PAGES, key=russian)
    if russian(best) < 1.2 * len(words) and (page := _east_asian_page(sample)):
        return page
    if russian(best) > 0.5 * len(words):
        return best
    from charset_normalizer import from_bytes

    lettered = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    guess = from_bytes(lettered, cp_isolation=list(_WESTERN_PAGES)).best()
    # The degree sign decides where there is nothing else: it is F8 under DOS and B0 under Windows.
    return "cp1252" if guess is None or b"\xb0" in sample else "cp850" if b"\xf8" in sample else guess.encoding


def detect_encoding(content: bytes) -> str:
    """By the byte-order mark; else UTF-8 if it decodes; else the likeliest code page."""
    if not content.strip(b"\0 \t\r\n\x1a\xef\xbb\xbf\xff\xfe"):
        raise InputError("it is empty; remove it, or record it again")
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES].rstrip(b"\0")
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > 0.3 * len(sample) and min(even, odd) < 0.02 * len(sample):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", sample)) > 0.02 * len(sample):
        raise InputError("it is a binary file of an unknown kind; save it as text, xlsx, npz, HDF5, UVH5 or UVFITS")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        # A few damaged bytes do not make a code page of a file whose other letters are UTF-8.
        text = sample.decode("utf-8", "replace")
        broken = text.count("\ufffd")
        return "utf-8" if len(re.findall(r"[^\x00-\x7f]", text)) > 4 * broken else _code_page(sample)
    return "utf-8"


def _tidied(text: str) -> str:
    for odd, plain in _ODDITIES.items():
        if odd in text:
            text = text.replace(odd, plain)
    return text


def line_blocks(content: bytes, encoding: str) -> Iterator[list[str]]:
    """The lines, a block at a time. The very last is empty if the text ends with a line break."""
    rest = ""
    try:
        with io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace") as file:
            while block := file.read(2**20):
                *lines, rest = (rest + _tidied(block)).split("\n")
                if len(rest) > LONGEST_LINE:
                    raise InputError(f"it has a line of over {LONGEST_LINE:,} characters; write one sample to a line")
                yield lines
    except UnicodeError as error:
        raise InputError(f"it is not {encoding} text ({error}); correct `encoding` in its sidecar") from None
    yield [rest]


def decode(content: bytes) -> str:
    """A whole small file, with its line ends made plain."""
    return _tidied(content.decode(detect_encoding(content), "replace")).replace("\r\n", "\n").replace("\r", "\n")
