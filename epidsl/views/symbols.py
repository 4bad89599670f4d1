"""A modeller's names as mathematical symbols, in TeX that Matplotlib reads too."""

from __future__ import annotations

import re
import unicodedata

_GREEK = frozenset(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()
)


def tex_symbol(name: str) -> str | None:
    """`beta_hh` as `\\beta_{hh}` and `R0` as `R_{0}`; None for a name that reads better as a word."""
    found = re.fullmatch(r"([^\W\d_]+)(\d*)(?:_([^\W_]{1,4}))?", name)
    if found is None or (letter := _letter(found[1])) is None:
        return None
    below = [_letter(part) or part for part in found.groups()[1:] if part]
    if not all(part.isascii() for part in below):
        return None
    return letter + (f"_{{{','.join(below)}}}" if below else "")


def _letter(word: str) -> str | None:
    if len(word) == 1 and not word.isascii():
        *kind, word = unicodedata.name(word, "?").lower().replace("lamda", "lambda").split()
        word = "" if "greek" not in kind else word.title() if "capital" in kind else word
    return f"\\{word}" if word in _GREEK else word if len(word) == 1 else None
