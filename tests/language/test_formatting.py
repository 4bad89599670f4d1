import re

import pytest

from epidsl.errors import ModelError
from epidsl.language import Source
from epidsl.language.formatting import format_source
from epidsl.language.tokens import tokenize
from language.support import ROOT

EVERYTHING = (ROOT / "tests/language/everything.epi").read_text(encoding="utf-8")


def words(text):
    return [(one.kind, one.value) for one in tokenize(Source(text)) if one.kind != "_END"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("let  x=-a**2+b*( c−1 )", "let x = -a^2 + b * (c - 1)"),
        ("index k=- 1 .. 4", "index k = -1..4"),
        ("index k = 1. .. 4", "index k = 1. ..4"),
        ("flows{f [a]:S[ a ],I→R at(1-v)}", "flows { f[a]: S[a], I -> R at (1 - v) }"),
        ("equations{x′=-x;y[a]'=exp (t)}", "equations { x' = -x; y[a]' = exp(t) }"),
        ("parameters{in=1 in[0,∞]“a”}", 'parameters { in = 1 in [0, inf] "a" }'),
        ("let x = not(a) and(b)", "let x = not (a) and (b)"),
        ('fit{observe"c" [a]~Poisson(I[a])}', 'fit { observe "c"[a] ~ Poisson(I[a]) }'),
        (
            "\n\nlet a = 1;\r\n\n\n\n#  note \nlet b = 2#why",
            "let a = 1\n\n#  note\nlet b = 2  #why",
        ),
        ("let x = a +\nb", "let x = a +\n  b"),
        ("let x[i, i] = [\n[1,2],\n    [3,4]\n ]", "let x[i, i] = [\n  [1, 2],\n  [3, 4]\n]"),
        (
            'compartments {\n\n\tS=990 "well" # all\nμ_long\nI = 1 "ill"  # seed\n\n}',
            'compartments {\n  S = 990 "well"  # all\n  μ_long\n  I = 1   "ill"   # seed\n}',
        ),
        (
            "game {\nchoose v {\nvaccinate:-1\nno :-2\n}\n}",
            "game {\n  choose v {\n    vaccinate: -1\n    no:        -2\n  }\n}",
        ),
    ],
)
def test_layout(text, expected):
    assert format_source(text) == expected + "\n"
    assert format_source(expected) == expected + "\n"


def test_spacing_is_restored_and_nothing_else_changes():
    formatted = format_source(EVERYTHING)
    assert words(formatted) == words(EVERYTHING)
    assert format_source(formatted) == formatted
    assert format_source(re.sub(r"(?m)^ +| +(?=[=(\[])", "\t ", EVERYTHING)) == formatted


def test_an_empty_file_stays_empty():
    assert format_source("\n \n") == ""


def test_bad_syntax_is_an_error():
    with pytest.raises(ModelError, match=r"a\.epi:1:11"):
        format_source("let x = 2 beta", "a.epi")
