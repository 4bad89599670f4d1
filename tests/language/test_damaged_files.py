"""Whatever is typed, the compiler answers with a program or with errors."""

import random
import re

import pytest

from epidsl.errors import DataError, ModelError
from epidsl.language import Source, compile_model, diagnose
from epidsl.language.formatting import format_source
from language.support import ROOT

EVERYTHING = (ROOT / "tests/language/everything.epi").read_text(encoding="utf-8")
PIECES = re.findall(r'"[^"\n]*"|\w+|\s+|->|[<>=]=|\.\.|.', EVERYTHING)


def mutated(seed):
    generator = random.Random(seed)
    pieces = PIECES.copy()
    for _ in range(generator.randint(1, 3)):
        at = generator.randrange(len(pieces))
        alike = [piece for piece in PIECES if piece.isalnum() == pieces[at].isalnum()]
        pieces[at : at + generator.randint(0, 2)] = generator.choices(
            alike, k=generator.randint(0, 2)
        )
    return "".join(pieces)


def check(text):
    try:
        compile_model(Source(text))
    except ModelError as error:
        assert error.diagnostics
        assert all(found.line <= text.count("\n") + 1 for found in error.diagnostics)
    except DataError:
        pass
    else:
        formatted = format_source(text)
        assert format_source(formatted) == formatted
        compile_model(Source(formatted))


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_mutated_files(first):
    for seed in range(first, first + 100):
        check(mutated(seed))


def test_a_file_as_it_is_being_typed():
    for length in range(0, len(EVERYTHING), 13):
        assert all(found.message for found in diagnose(Source(EVERYTHING[:length])))
