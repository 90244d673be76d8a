"""Which legacy code page a file is in, where its own words settle that."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from icp_transforms.errors import IcpError

ANY = "latin-1"  # reads every byte, for a file whose accents do not matter
MIXED = "UTF-8 with stray bytes in "  # followed by the code page of those bytes
ENOUGH_CELLS = 2000  # distinct and not ASCII. More would cost time, and seldom change the choice.
_LEAST_SENSIBLE_SHARE = 0.9  # of the cells that only pass through, as a few may hold anything
_ONE_UTF8_WORD_IN = 3  # With that share or more, a file is UTF-8 into which other text has strayed.
_WESTERN = "cp1252"
_WINDOWS = (_WESTERN, "cp1250", "cp1254", "cp1251", "cp1253", "gbk", "cp932", "cp949", "big5")
_OLDER = ("cp850", "mac_roman")  # considered only if the usual code page makes no sense
_SIGNS = "€£¥§°µ²³½¼¾±«»“”„…©®™¿¡№ºª·\N{MULTIPLICATION SIGN}\N{LEFT SINGLE QUOTATION MARK}"
_JOINERS = "\N{RIGHT SINGLE QUOTATION MARK}\N{EN DASH}\N{EM DASH}\N{NO-BREAK SPACE}"
_WIDE_PUNCTUATION = "\u3000-\u3011\uff01-\uff1f"
_ASCII_NON_LETTERS = r"[\0-@\[-`{-\x7f]+"
_ESCAPED_BYTES = "[\udc80-\udcff]+"  # as "surrogateescape" gives those that it cannot decode
_EAST_ASIAN = ("CJK", "HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA", "HANGUL")


def pages_that_spell(names: Sequence[str], head: bytes) -> list[str]:
    """The code pages in which most of these column names occur."""
    accented = [
        unicodedata.normalize("NFC", name).casefold() for name in names if not name.isascii()
    ]
    if not accented:
        return list(_WINDOWS + _OLDER)
    names_found_in = {}
    for page in _WINDOWS + _OLDER:
        text = head.decode(page, "replace").casefold()
        names_found_in[page] = len([name for name in accented if name in text])
    most = max(names_found_in.values())
    return [page for page, found in names_found_in.items() if found == most]


def choose(
    path: str, pages: Sequence[str], used: Collection[bytes], passing: Collection[bytes] = ()
) -> str:
    """The one code page in which the cells are words.

    Cells that are `used`, such as group names, must have one reading. For those that are only
    `passing` to the output, the usual code page will do if it makes sense of them.

    >>> choose("a.csv", ["cp1251", "cp1252"], ["Zürich".encode("cp1252")])
    'cp1252'
    """
    cells = sorted({*used, *passing})
    if cells and _is_partly_utf8(cells):
        used_strays = _words_not_in_utf8(used)
        passing_strays = _words_not_in_utf8(passing)
        if not used_strays and not passing_strays:
            return MIXED + ANY
        return MIXED + choose(path, pages, used_strays, passing_strays)
    fitting = [page for page in pages if _fits(page, used, passing)]
    if not fitting:
        raise wrong_encoding(path, "UTF-8", cells)
    if _WESTERN in fitting:
        fitting = [page for page in fitting if page not in _OLDER]
        _refuse_two_readings(path, used, fitting)
    else:
        _refuse_two_readings(path, cells, fitting)
    return fitting[0]


def decode(data: bytes, page: str) -> str:
    """`page` is one that `choose` gave, so it may start with `MIXED`."""
    if not page.startswith(MIXED):
        return data.decode(page)

    def decode_strays(escaped: re.Match[str]) -> str:
        return escaped[0].encode(errors="surrogateescape").decode(page.removeprefix(MIXED))

    return re.sub(_ESCAPED_BYTES, decode_strays, data.decode(errors="surrogateescape"))


def is_whole_utf8(data: bytes) -> bool:
    """A letter that is cut short at the end counts against it."""
    if data.isascii():
        return True
    try:
        data.decode()
    except UnicodeError:
        return False
    return True


def wrong_encoding(path: str, encoding: str, cells: Iterable[bytes] = ()) -> IcpError:
    texts = [cell.decode(errors="replace") for cell in cells]
    example = next((f", as {text[:60]!r} shows" for text in texts if "\ufffd" in text), "")
    return IcpError(
        f'{path} is not {encoding} text{example}. Name its encoding, as in `encoding="cp1252"`.'
    )


def _fits(page: str, used: Collection[bytes], passing: Collection[bytes]) -> bool:
    if not all(_makes_sense(cell, page) for cell in used):
        return False
    sensible = [cell for cell in passing if _makes_sense(cell, page)]
    return len(sensible) >= _LEAST_SENSIBLE_SHARE * len(passing)


def _refuse_two_readings(path: str, cells: Iterable[bytes], pages: Sequence[str]) -> None:
    for cell in cells:
        # Backwards, so that a reading is put down to the first page that gives it.
        page_of_reading = {cell.decode(page, "replace"): page for page in reversed(pages)}
        if len(page_of_reading) > 1:
            said = " or ".join(f"{text[:40]!r} in {page}" for text, page in page_of_reading.items())
            raise IcpError(
                f"{path} is not UTF-8 text, and a cell could be {said}. "
                f'Say which, as in `encoding="{pages[0]}"`.'
            )


def _makes_sense(cell: bytes, page: str) -> bool:
    """Whether, in that code page, all of the cell that is not ASCII is words and usual signs."""
    try:
        text = cell.decode(page)
    except UnicodeError:
        return False
    letter = r"[^\W\d_]"
    if re.search(f"{letter}[{_SIGNS}]+{letter}", text):
        return False
    without_signs = re.sub(f"[{_SIGNS}{_JOINERS}{_WIDE_PUNCTUATION}]", " ", text)
    words = re.split(_ASCII_NON_LETTERS, without_signs)
    return all(_is_word(word) for word in words if not word.isascii())


def _is_partly_utf8(cells: Iterable[bytes]) -> bool:
    words = _accented_words(cells)
    utf8_words = [word for word in words if is_whole_utf8(word)]
    return _ONE_UTF8_WORD_IN * len(utf8_words) >= len(words)


def _words_not_in_utf8(cells: Iterable[bytes]) -> set[bytes]:
    return {word for word in _accented_words(cells) if not is_whole_utf8(word)}


def _accented_words(cells: Iterable[bytes]) -> set[bytes]:
    return {word for cell in cells for word in cell.split() if not word.isascii()}


def _is_word(word: str) -> bool:
    """Letters of one script in a usual case, and if they are Latin, not all with accents."""
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in word}
    if not word.isalpha():
        return False
    if scripts <= set(_EAST_ASIAN):
        return True
    if scripts == {"LATIN"} and re.search(r"[^\0-\x7f]{4}|^[^\0-\x7f]{2,}$", word):
        return False
    has_case = word.islower() or word.isupper() or word.istitle()
    return has_case and scripts in ({"LATIN"}, {"CYRILLIC"}, {"GREEK"})
