"""Whatever is typed, the compiler answers with a program or with errors."""

import random
import re

import pytest

from epidsl.errors import DataError, ModelError
from epidsl.ir.expressions import Bound, children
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


def free_variables(expr):
    inner = set().union(*map(free_variables, children(expr)))
    return {expr} if isinstance(expr, Bound) else inner - set(getattr(expr, "over", ()))


def check(text):
    try:
        program = compile_model(Source(text)).program
    except ModelError as error:
        assert error.diagnostics
        assert all(found.line <= len(Source(text).lines) for found in error.diagnostics)
    except DataError:
        pass
    else:
        statements = [(item.value, item.over) for item in program.declarations.values()]
        statements += [(flow.amount, flow.over) for flow in program.flows + program.moves]
        statements += [
            (item.value, item.over) for one in program.events for item in one.assignments
        ]
        assert all(free_variables(value) <= set(over) for value, over in statements)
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
