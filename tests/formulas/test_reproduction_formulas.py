import numpy as np
import pytest
import sympy

import epidsl
from epidsl.analysis.formulas.budget import within
from epidsl.analysis.steady import find_disease_free
from epidsl.errors import NotApplicableError
from textbook import MODELS, SIR, closed_form, quiet, shaken

PAPERS = [
    ("rabies_dog_human", "base", {"k": 0.1, "q": 0.2}),
    ("rabies_game", "base", {"W": 0, "v": 0.2, "r": 0.3}),
    ("rotavirus", "base", {"g": 0.01, "p": 0.4}),
    ("monkeypox", "base", {"alpha_h": 0.001}),
    ("leishmaniasis", "backward", {"u1": 0.1, "u2": 0.1}),
]


def at(formula, values):
    return float(formula.subs(values))


def groups(count, force="sum(C[a, b] * I[b] for b in age)"):
    return quiet(f"""index age = 1..{count}
        parameters {{ C[a in age, b in age] = 0.1 * a + 0.3 * (a == b); gamma = 0.2; n[a in age] = a }}
        compartments {{ S[age] = n[age]; I[age]; R[age] }}; infected I
        flows {{ S[a] -> I[a] at {force}; I[a] -> R[a] at gamma }}""")


@pytest.mark.parametrize("name", MODELS)
def test_textbook_formulas_at_random_values(name):
    model = quiet(MODELS[name][0])
    formula, random = model.formula("R0"), np.random.default_rng(3)
    for _ in range(3):
        values = shaken(model, random)
        assert at(formula, values) == pytest.approx(closed_form(name, values), rel=1e-9)


@pytest.mark.filterwarnings("ignore:This formula holds")
@pytest.mark.parametrize(("name", "scenario", "changes"), PAPERS)
def test_the_papers_formulas_equal_the_numbers(name, scenario, changes):
    model = epidsl.load(name).scenario(scenario).set(**changes)
    formula, state = model.formula("R0"), model.formula("disease_free")
    random = np.random.default_rng(4)
    for _ in range(3):
        values = shaken(model, random)
        shifted = model.set(**values)
        assert at(formula, values) == pytest.approx(float(shifted.r0().R0), rel=1e-9)
    free = find_disease_free(study := shifted._study("scipy"), study.values).state[0]
    assert [at(x, values) for x in state.values()] == pytest.approx(free)


def test_as_a_paper_prints_them():
    assert str(epidsl.load("rabies_game").set(W=0).formula()) == "beta*(1 - r)*(1 - v)/(mu + mu_R)"
    assert str(epidsl.load("rotavirus").formula()) == (
        "Lambda*beta*(mu*(1 - p) + omega)/(mu*(d + kappa + mu)*(g + mu + omega))"
    )
    cycles = epidsl.load("monkeypox").formula("R0_cycle")
    assert list(cycles) == ["E_s, I_s", "E_h, I_h"]
    assert str(cycles["E_s, I_s"]) == "beta_ss*nu_s/((mu_s + nu_s)*(d_s + mu_s + rho_s))"


@pytest.mark.parametrize("name", ["lambda", "E", "Q", "jnp", "__class__", "β", "pi"])
def test_any_name_is_a_plain_symbol(name):
    model = quiet(SIR.replace("beta", name))
    assert model.formula("R0") == sympy.Symbol(name) / sympy.Symbol("gamma")


def test_totals_that_are_kept():
    state = quiet(MODELS["closed SIRS with vaccination"][0]).formula("disease_free")
    omega, v = sympy.symbols("omega v")
    assert state == {"S": omega / (omega + v), "I": 0, "R": v / (omega + v)}
    assert quiet(MODELS["mass action"][0]).formula("disease_free")["S"] == sympy.Symbol("N")


def test_births_that_equal_deaths_by_value_are_said_to():
    model = quiet("""parameters { b = 0.02; mu = 0.02; beta = 1e-3; gamma = 0.1 }
        compartments { S = 999; I = 1 }; infected I
        flows { outside -> S total b * (S + I); S -> I at beta * I; I -> S at gamma
          S, I -> outside at mu }""")
    with pytest.warns(epidsl.EpiWarning, match="where b = mu"):
        assert str(model.formula()) == "1000*beta/(gamma + mu)"


def test_two_groups_by_element():
    model = groups(2)
    contacts = np.array([[3.0, 1], [0.5, 2]])
    values = {f"C[{a + 1}, {b + 1}]": x for (a, b), x in np.ndenumerate(contacts)}
    values |= {"n[1]": 1, "n[2]": 2, "gamma": 0.2}
    values = {sympy.Symbol(name): x for name, x in values.items()}
    matrix = contacts * [[1], [2]] / 0.2
    assert at(model.formula(), values) == pytest.approx(np.linalg.eigvals(matrix).max())
    assert np.array(model.formula("next_generation").subs(values), float) == pytest.approx(matrix)


def test_proportionate_mixing_has_a_formula_for_many_groups():
    assert str(groups(4, "sum(I)").formula()) == "(n[1] + n[2] + n[3] + n[4])/gamma"


def test_tallies_start_at_0():
    model = quiet(SIR.replace("at beta", "at exp(-cumulative(infection)) * beta"))
    assert str(model.formula()) == "beta/gamma"


def test_an_amplitude_of_0():
    model = quiet(
        SIR.replace("at beta", "at (1 + a * cos(t)) * beta").replace("beta = ", "a = 0; beta = ")
    )
    assert str(model.formula()) == "beta/gamma"
    with pytest.raises(NotApplicableError, match="period"):
        model.set(a=0.1).formula()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: groups(3), "no closed form"),
        (lambda: groups(40), "no closed form"),
        (lambda: groups(500), "at most 200"),
        (lambda: epidsl.load("rabies_game"), "No disease-free state"),
        (lambda: quiet(SIR.replace("I / N", "I^0.9 / N")), "infinite slope"),
        (lambda: quiet(SIR + "every 10 { R -> S chance 0.5 }"), "orbit"),
        (
            lambda: quiet("""compartments { S = 1; I }; infected I
                flows { outside -> S total exp(-S) + 1; S -> outside at sqrt(S)
                  S -> I at I; I -> S at 1 }"""),
            "No closed form",
        ),
    ],
)
def test_refusals(model, message):
    with pytest.raises(NotApplicableError, match=message):
        model().formula("R0")


def test_an_unknown_formula():
    with pytest.raises(epidsl.EpiError, match="Did you mean `R0`"):
        quiet(SIR).formula("r0")


def test_endless_algebra_is_stopped():
    def endless():
        return sympy.Matrix(12, 12, sympy.symbols("x:144")).det()

    assert within(0.05, endless) is None
    assert within(5, lambda: (within(0.05, endless), "goes on")) == (None, "goes on")
    assert within(0.05, lambda: (within(5, endless), "goes on")) is None
