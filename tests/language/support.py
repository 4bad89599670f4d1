"""Short ways to compile a text, and a slow, plain evaluator of the IR to check its meaning by."""

import itertools
import math
import operator
from functools import reduce
from pathlib import Path

import pytest

from epidsl.errors import ModelError
from epidsl.ir import expressions as ir
from epidsl.language import Source, compile_model, diagnose

ROOT = Path(__file__).parents[2]
SIR = "compartments { S = 99; I = 1; R }\n"
AGES = 'index age = ["child", "adult", "senior"]\nindex stage = 1..3\n'

OPERATIONS = {
    **vars(operator),
    "div": operator.truediv,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "min": min,
    "max": max,
}
FUNCTIONS = {"neg": operator.neg, "not": operator.not_, "abs": abs, "exp": math.exp}


def program(text, folder=None):
    return compile_model(Source(text, folder=folder)).program


def errors(text, folder=None):
    with pytest.raises(ModelError) as caught:
        program(text, folder)
    return caught.value.diagnostics


def only_error(text, folder=None):
    found = errors(text, folder)
    assert len(found) == 1, "\n".join(map(str, found))
    return found[0]


def warning_codes(text):
    found = diagnose(Source(text))
    assert all(one.severity == "warning" for one in found), "\n".join(map(str, found))
    return [one.code for one in found]


def value(text, name="x", folder=None, scenario=None):
    """A declared name's value at the start, as a number or as nested lists."""
    model = program(text, folder)
    declared = dict(model.declarations)
    if scenario:
        declared |= {item.name: item for item in model.scenarios[scenario].values}

    def fill(over, at):
        if not over:
            return evaluate(declared[name].value, at, declared)
        return [fill(over[1:], at | {over[0].name: n}) for n in range(len(over[0].index))]

    return fill(declared[name].over, {})


def arrows(flow, model):
    """The labels of both ends, for each element of a flow that stays inside its indices."""

    def end(ref, at):
        if ref is None:
            return None
        pairs = zip(model.indices_of(ref.name), ref.subscripts, strict=True)
        return tuple(index.labels[_inside(evaluate(s, at, {}), index)] for index, s in pairs)

    return list(
        _where_inside(flow.over, {}, lambda at: (end(flow.source, at), end(flow.target, at)))
    )


def evaluate(expr, at, declared):
    def of(part):
        return evaluate(part, at, declared)

    match expr:
        case ir.Number(number) | ir.Element(_, number):
            return number
        case ir.Time():
            return 0
        case ir.Bound(name):
            return at[name]
        case ir.LabelAt(index, position):
            return index.labels[of(position)]
        case ir.PositionOf(index, label):
            return list(index.labels).index(of(label)) if of(label) in index.labels else -1
        case ir.Data(values, subscripts):
            return values[tuple(map(of, subscripts))]
        case ir.Ref(name, subscripts):
            pairs = zip(declared[name].over, subscripts, strict=True)
            inner = {variable.name: _inside(of(s), variable.index) for variable, s in pairs}
            return evaluate(declared[name].value, inner, declared)
        case ir.Apply("if", (condition, then, otherwise)):
            return of(then if of(condition) else otherwise)
        case ir.Apply(op, (argument,)):
            return FUNCTIONS[op](of(argument))
        case ir.Apply(op, arguments):
            return reduce(OPERATIONS[op], map(of, arguments))
        case ir.Reduce(op, over, body, condition):
            assert not {variable.name for variable in over} & set(at), "a variable is shadowed"

            def term(inner):
                is_kept = condition is None or evaluate(condition, inner, declared)
                return [evaluate(body, inner, declared)] if is_kept else []

            return {"sum": sum, "min": min, "max": max}[op](sum(_where_inside(over, at, term), []))
    raise TypeError(expr)


def _inside(position, index):
    if not 0 <= position < len(index):
        raise IndexError(position)
    return int(position)


def _where_inside(over, at, function):
    for positions in itertools.product(*(range(len(variable.index)) for variable in over)):
        try:
            yield function(at | {v.name: p for v, p in zip(over, positions, strict=True)})
        except IndexError:
            continue
