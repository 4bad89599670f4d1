"""A formula as one line of text."""

from __future__ import annotations

from epidsl.views.notation.tree import (
    DOT,
    GAP,
    Atom,
    Binding,
    Cases,
    Fenced,
    Fraction,
    Math,
    Operator,
    Root,
    Row,
    Scripts,
    held,
)

_RAISED = str.maketrans("0123456789−+", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺")


def as_text(formula: Math) -> str:
    match formula:
        case Atom(text, "sign") if formula != DOT:
            return f" {text} "
        case Atom(text):
            return text
        case Row(parts):
            # `a/b c` could be read as `a/(b c)`.
            return "".join(
                as_text(Fenced(x) if isinstance(x, Fraction) and after in (GAP, DOT) else x)
                for x, after in zip(parts, (*parts[1:], None), strict=True)
            )
        case Fraction(above, below):
            top = Fenced(above) if isinstance(above, Fraction) else held(above, Binding.PRODUCT)
            return f"{as_text(top)}/{as_text(held(below, Binding.ATOM))}"
        case Scripts(base, below, above, spelled):
            start = spelled or as_text(base) + ("" if below is None else f"[{as_text(below)}]")
            return start + ("" if above is None else _exponent(above))
        case Fenced(body, left, right):
            return f"{left}{as_text(body)}{right}"
        case Root(body):
            return f"√({as_text(body)})"
        case Operator(name, below, above):
            return f"{name}[{as_text(below)}{'' if above is None else f', {as_text(above)}'}] "
        case Cases(rows):
            each = (
                as_text(value) + (" otherwise" if when is None else f" if {as_text(when)}")
                for value, when in rows
            )
            return f"{{{'; '.join(each)}}}"


def _exponent(above: Math) -> str:
    written = as_text(above)
    if all(ord(character) in _RAISED for character in written):
        return written.translate(_RAISED)
    if written == "*":
        return written
    return f"^{written}" if isinstance(above, Atom) else f"^({written})"
