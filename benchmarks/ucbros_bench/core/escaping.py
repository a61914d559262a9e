"""Escaping users' text, such as labels and error messages, so that no format mistakes it for markup or a command."""

import html
import itertools
import re
import unicodedata
from collections.abc import Iterable

_GREEK_LETTERS = "αβγδεηθκλμπρστφω"
_GREEK_NAMES = "alpha beta gamma delta varepsilon eta theta kappa lambda mu pi rho sigma tau phi omega"
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    # These go in braces. At the start of a table's row, they would be read as options of the \\ before it.
    **{mark: "{" + mark + "}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    **{letter: f"$\\{name}$" for letter, name in zip(_GREEK_LETTERS, _GREEK_NAMES.split(), strict=True)},
}
# What pdflatex can print besides ASCII, with no package: these letters, and any Latin letter with these accents.
_LATEX_LETTERS = "ßøØæÆœŒłŁ£€"
_LATEX_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"
_LAST_LATIN_LETTER = "\u017f"
_LONGEST_FILE_STEM = 60
_MARKDOWN_MARKS = r"[\\`*_|\[\]$~]"
_CONTROL_CHARACTERS = r"[\x00-\x1f\x7f-\x9f]+"
# A spreadsheet may run a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def one_line(text: str) -> str:
    """The text without line breaks, or control characters that a terminal would obey."""
    return re.sub(_CONTROL_CHARACTERS, " ", text)


def csv_text(text: str) -> str:
    """The text as a CSV cell that a spreadsheet will not run: one that starts like a formula gets an apostrophe."""
    looks_like_formula = text.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{text}" if looks_like_formula else text


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    base, *accents = list(unicodedata.normalize("NFD", character))
    is_latin = character <= _LAST_LATIN_LETTER and base.isascii() and set(accents) <= set(_LATEX_ACCENTS)
    return character if is_latin or character in _LATEX_LETTERS else f"U+{ord(character):04X}"


def latex_text(text: str) -> str:
    """The text as one line of LaTeX that prints as it was typed. A character that pdflatex lacks shows as its code."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))


def markdown_text(text: str) -> str:
    """The text as one line of Markdown that is safe in a table's cell. Any markup in it is shown, not obeyed."""
    return html.escape(re.sub(_MARKDOWN_MARKS, r"\\\g<0>", one_line(text)), quote=False)


def file_stems(names: Iterable[str]) -> list[str]:
    """For each name, a different stem that is safe as a file's name and as a LaTeX label."""
    stems: list[str] = []
    for name in names:
        plain = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-") or "unnamed"
        if len(plain) > _LONGEST_FILE_STEM:  # both ends are kept, since either may be what tells it apart
            plain = f"{plain[: _LONGEST_FILE_STEM // 2]}-{plain[-_LONGEST_FILE_STEM // 2 :]}"
        candidates = (plain if number == 1 else f"{plain}-{number}" for number in itertools.count(1))
        stems.append(next(candidate for candidate in candidates if candidate not in stems))
    return stems
