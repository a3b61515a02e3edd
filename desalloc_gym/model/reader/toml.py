"""TOML as editors save it and people paste it."""

import io
import re
import tomllib
import unicodedata
from typing import Any

from desalloc_gym.util import limits
from desalloc_gym.util.files import open_text

_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
_LONG_KEY = re.compile(rf"(?<![\w.-])(?:{_PART}){{{limits.KEY_PARTS}}}")  # on which tomllib takes quadratic time


def parse_toml(content: bytes) -> dict[str, Any]:
    """The tables of a file. A `ValueError` quotes the line at fault, and leaves the file's name to the caller."""
    text = ""
    try:
        if _LONG_KEY.search(text := open_text(io.BytesIO(content)).read()):
            raise ValueError(f"a dotted key is limited to {limits.KEY_PARTS} parts")
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"is not valid TOML: {error}{_faulty_line(text, error)}") from None


def _faulty_line(text: str, error: Exception) -> str:
    """The line that the error names, and the character there if it is one that pasting brings and editors hide."""
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    if not place:
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
    character = line[column - 1 : column]
    odd = "" if character.isascii() else f"; retype the {unicodedata.name(character, 'character').lower()} there"
    return f" in {line[:80]!r}{odd}"
