"""What is printed means what the model means."""

import itertools
import math
import re

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import epidsl
from epidsl.analysis.formulas.algebra import Algebra
from epidsl.views.notation.algebra import AlgebraPrinter
from epidsl.views.notation.expressions import Printer
from epidsl.views.notation.plain import as_text
from epidsl.views.paper.balances import balances
from epidsl.views.symbols import tex_symbol

VALUES = {"a": 1.3, "b": 0.7, "c": 2.1}


def program_of(text):
    return epidsl.loads(text)._study("auto").program


def read_back(text):
    """The value of a printed formula, read by the usual rules."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda found: f"^({found[0]})", text)
    text = text.translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−·×", "0123456789--**"))
    text = re.sub(r"(?<=[\w)]) (?=[\w(√])", "*", text).replace("^", "**").replace("√", "sqrt")
    return eval(text, {"sqrt": math.sqrt, "exp": math.exp}, VALUES)


formulas = st.recursive(
    st.sampled_from(["a", "b", "c", "1", "2", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-**//"), inner),
        st.builds("(-{})".format, inner),
        st.builds("({})**{}".format, inner, st.sampled_from(["2", "3", "(-1)"])),
        st.builds("sqrt(a + ({})**2)".format, inner),
    ),
    max_leaves=9,
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(formulas)
def test_brackets_keep_the_value(formula):
    try:
        expected = eval(formula, {"sqrt": math.sqrt}, VALUES)
    except ZeroDivisionError:
        return
    program = program_of(
        f"parameters {{ a = 1; b = 2; c = 3 }}\nvariables {{ x }}\nequations {{ x' = {formula} }}"
    )
    printer = Printer(program)
    assert read_back(as_text(printer.of(program.equations[0].rate))) == pytest.approx(expected)
    symbolic = sympy.sympify(formula, rational=True)
    writer = AlgebraPrinter(printer.names, VALUES.__contains__, lambda name: (0, 0))
    if not symbolic.has(sympy.zoo, sympy.nan):
        assert read_back(as_text(writer.of(symbolic))) == pytest.approx(expected, 1e-4, 1e-9)


INDEXED = """
index age = ["child", "adult", "senior"]
index grown = ["adult", "senior"]
index stage = 1..6
index dose = [0, 5, 10]
parameters {{ p = 1; m[age, age] = 1; w[stage] = 1 }}
compartments {{ S[age] = 1; I[age, stage] = 1; V[dose] = 1; X[stage, stage] = 1; R = 1 }}
flows {{ {} }}
"""


@pytest.mark.parametrize(
    "flows",
    [
        "S[a] -> I[a, 1] at p * sum(I[b, k] for b in age, k in stage); I[a, 6] -> R at p",
        "I[a, k] -> I[a, k + 1] at w[k]; I[a, k] -> I[a, k - 2] at p",
        'S[a] -> S[a + 1] at p; outside -> S["child"] total R',
        "S[a] -> S[b] at m[a, b] * S[b]",
        "S[b] -> I[b, k] at sum(m[b, a] * S[a] for a in age); S[a] -> R at p",
        "S[a in grown] -> R at p; R -> S[g in grown] total S[g]",
        "V[d] -> V[d + 5] at d",
        "I[a, k] -> I[a, 2 * k] at p; X[k, k] -> R at k",
        "X[i, j] -> X[j, i] at w[i]; X[i, j] -> outside at w[j + 1]",
        "X[i, j] -> X[i + 1, j - 1] at p",
    ],
)
def test_indexed_equations_agree_with_those_of_each_element(flows):
    model = epidsl.loads(INDEXED.format(flows))
    study, expected = model._study("auto"), model.formula("odes")
    algebra, found = Algebra(study), {}

    def value(term, at):
        """A term whose condition fails may name an element that does not exist."""
        inner = term.args[0] if getattr(term, "op", "") == "neg" else term
        first = inner.args[0] if getattr(inner, "op", "") == "mul" else None
        is_off = getattr(first, "op", "") in ("and", "eq") and algebra.of(first, at) == 0
        return 0 if is_off else algebra.of(term, at)

    for compartment in study.program.states:
        for balance in balances(study.program, compartment.name, study.program.flows):
            for places in itertools.product(*balance.positions.values()):
                at = {x.name: np.array(i) for x, i in zip(balance.positions, places, strict=True)}
                name = algebra.of(balance.element, at).name
                assert name not in found
                found[name] = sum(value(term, at) for term in balance.change.args)
    assert found.keys() == expected.keys()
    assert {name for name in found if sympy.expand(found[name] - expected[name]) != 0} == set()


def test_no_two_names_share_a_symbol():
    names = ["u1", "u_1", "beta", "β", "I_a", "gamma_h"]
    declared = "; ".join(f"{name} = 1" for name in names)
    printer = Printer(
        program_of(
            f"index k = 1..3\nparameters {{ {declared} }}\ncompartments {{ I[a in k] = 1 }}\n"
            f"flows {{ I[a] -> outside at {' + '.join(names)} }}"
        )
    )
    written = [as_text(printer.names.symbol(name)) for name in names]
    assert written == ["u1", "u_1", "beta", "β", "I_a", "γ_h"]
    assert [printer.names.symbol(name).kind for name in ("u1", "u_1", "I_a")] == ["word"] * 3


@pytest.mark.parametrize(
    ("name", "tex"),
    [
        ("beta_hh", r"\beta_{hh}"),
        ("R0", "R_{0}"),
        ("μ_R", r"\mu_{R}"),
        ("Lambda", r"\Lambda"),
        ("u1_max", "u_{1,max}"),
        ("contacts", None),
        ("__class__", None),
        ("beta_children", None),
        ("Ж", None),
    ],
)
def test_symbols_for_plots(name, tex):
    assert tex_symbol(name) == tex
