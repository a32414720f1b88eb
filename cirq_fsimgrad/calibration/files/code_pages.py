"""Text that was saved in a legacy code page, which a file does not name."""

import re

from cirq_fsimgrad.diagnostics import warn

NOT_UTF8 = re.compile("[\udc80-\udcff]")
"""Finds the bytes that are not UTF-8, as Python's "surrogateescape" keeps them in text."""

_SAME_IN_WINDOWS_CODE_PAGES = {0xDCA0: " ", 0xDCB0: "°"}


def with_common_signs(text: str) -> str:
    """Decodes the degree sign and the no-break space, on which Windows' alphabets agree."""
    return text.translate(_SAME_IN_WINDOWS_CODE_PAGES)


def guess_western(text: str) -> str:
    """Decodes stray bytes as Windows-1252, with a warning. Only for text that affects no number."""
    guessed = NOT_UTF8.sub(_western_character, text)
    if guessed != text:
        warn(
            "The calibration file is not UTF-8, so its source was read as Windows-1252. The angles"
            " are not affected. If the source looks wrong, save the file as UTF-8."
        )
    return guessed


def _western_character(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
