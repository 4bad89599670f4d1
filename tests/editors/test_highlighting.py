from pathlib import Path

from pygments import token
from pygments.lexers import get_lexer_by_name

from epidsl.editors.textmate import grammar


def test_pygments_tells_keywords_from_names():
    line = 'total: S -> outside total exp(β2) * 1e-3 "a # b" # note'
    found = [pair for pair in get_lexer_by_name("epi").get_tokens(line) if pair[1].strip("() \n")]
    assert found == [
        (token.Name, "total"),
        (token.Punctuation, ":"),
        (token.Name, "S"),
        (token.Operator, "->"),
        (token.Keyword.Constant, "outside"),
        (token.Keyword, "total"),
        (token.Name.Builtin, "exp"),
        (token.Name, "β2"),
        (token.Operator, "*"),
        (token.Number, "1e-3"),
        (token.String.Double, '"a # b"'),
        (token.Comment.Single, "# note"),
    ]


def test_the_shipped_textmate_grammar_follows_the_language():
    shipped = Path(__file__).parents[2] / "editors/vscode/epi.tmLanguage.json"
    assert shipped.read_text("utf-8") == grammar() + "\n"
