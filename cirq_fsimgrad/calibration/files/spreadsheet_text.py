"""Keeps a spreadsheet from taking text for a formula, a number or a date."""

import re

# Spreadsheets in many countries split a line at semicolons or tabs, even inside quotation marks.
_CELL_START = r"(?<=[;\t\r\n])"
_UNSAFE = re.compile(rf"""\A(?=[\W\d_])|{_CELL_START}(?=[ "]*[-=+@'＝＋－＠])""")
_APOSTROPHE = re.compile(rf"(?:\A|{_CELL_START})'")


def escape(text: str) -> str:
    """Puts an apostrophe, the spreadsheets' mark of text, wherever one is needed.

    That is before text that does not begin with a letter, and before a formula within it.
    """
    return _UNSAFE.sub("'", text)


def unescape(text: str) -> str:
    """The inverse of `escape`."""
    return _APOSTROPHE.sub("", text)
