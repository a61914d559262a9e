"""Escaping users' text, such as labels and error messages, so that no format mistakes it for markup or a command."""

import re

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
}
_HTML_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_MARKDOWN_MARKS = r"[&<>\\`*_|\[\]$~]"
_CONTROL_CHARACTERS = r"[\x00-\x1f\x7f-\x9f]+"
# A spreadsheet may run a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def one_line(text: str) -> str:
    """The text without line breaks, or control characters that a terminal would obey.

    Args:
        text: any text. Each stretch of such characters in it becomes one space.
    """
    return re.sub(_CONTROL_CHARACTERS, " ", text)


def csv_text(text: str) -> str:
    """The text as a CSV cell that a spreadsheet will not run.

    Args:
        text: the cell's content. It gets a leading apostrophe if it starts like a formula.
    """
    looks_like_formula = text.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{text}" if looks_like_formula else text


def latex_text(text: str) -> str:
    """The text as one line of LaTeX that prints as it was typed.

    Args:
        text: plain text. Any LaTeX commands in it are shown, not obeyed.
    """
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def _escape_markdown_mark(match: re.Match[str]) -> str:
    mark = match.group()
    return _HTML_ENTITIES.get(mark, f"\\{mark}")


def markdown_text(text: str) -> str:
    """The text as one line of Markdown that is safe in a table's cell.

    Args:
        text: plain text. Any Markdown or HTML in it is shown, not obeyed.
    """
    return re.sub(_MARKDOWN_MARKS, _escape_markdown_mark, one_line(text))
