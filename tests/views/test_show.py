"""`show`: the equations and formulas as text and as LaTeX."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

import epidsl
from epidsl.cli import run

AWKWARD = Path(__file__).with_name("awkward.epi")


def lines_of(model):
    return {" ".join(line.split()) for line in model.show().splitlines()}


def test_sir_reads_like_a_textbook():
    assert lines_of(epidsl.load("sir")) >= {
        "S → I at β I/N (infection)",
        "dS/dt = −β S I/N",
        "dI/dt = β S I/N − γ I",
        "dR/dt = γ I",
        "S* = N",
        "R0 = β/γ",
        "With these parameters, R0 = 3.",
    }


def test_values_follow_set_and_a_sweep_has_none():
    sir = epidsl.load("sir")
    assert "With these parameters, R0 = 5." in lines_of(sir.set(beta=0.5))
    swept = sir.sweep(beta=[0.2, 0.4]).show()
    assert re.search(r"β +varies", swept)
    assert "With these parameters" not in swept


def test_a_large_indexed_model_keeps_its_subscripts():
    model = epidsl.loads("""
        index place = 1..400
        index stage = 1..8
        parameters { beta = 1; gamma = 2 }
        compartments { S[place] = 1; I[place, stage] = 0.01; R[place] }
        infected I
        let lambda[i in place] = beta * sum(I[i + d, k] for d in -1..1, k in stage)
        flows {
          S[i] -> I[i, 1] at lambda[i]
          I[i, k] -> I[i, k + 1] at gamma
          I[i, 8] -> R[i] at gamma
        }""")
    lines = lines_of(model)
    assert lines >= {
        "dI[i, 1]/dt = λ[i] S[i] − γ I[i, 1] i ∈ place",
        "dI[i, k]/dt = γ I[i, k − 1] − γ I[i, k] i ∈ place, k = 2, …, 7",
        "dI[i, 8]/dt = γ I[i, 7] − γ I[i, 8] i ∈ place",
        "λ[i] = β ∑[d ∈ {−1, 0, 1}, k ∈ stage] I[i + d, k]",
    }
    assert any(line.startswith("No formula. The model has 4,000 states") for line in lines)


def test_discrete_time_gives_difference_equations():
    model = epidsl.loads("""
        time 0 to 9 weeks
        parameters { b = 0.1; g = 0.5 }
        compartments { S = 9; I = 1 }
        every 1 { S -> I chance 1 - exp(-b * I); I -> S chance g }""")
    assert lines_of(model) >= {
        "Every week:",
        "S⁺ = S + g I − (1 − exp(−b I)) S",
        "I⁺ = I + (1 − exp(−b I)) S − g I",
    }


def test_events_and_payoffs():
    model = epidsl.loads("""
        time 0 to 9
        parameters { v = 0 in [0, 1]; C = 0.1 }
        compartments { S = 9; I = 1; V }
        variables { k = 1 }
        flows { outside -> S total 1 - v; S -> I at k * I; S, I -> outside at 1 }
        at 3 { S -> V chance 0.2 }
        when I > 5 { k = k / 2 }
        game { choose v { yes: -C; no: -prob(S -> I) } }""")
    assert lines_of(model) >= {
        *("At t = 3:", "S → V chance 0.2", "When I > 5:", "k⁺ = k/2"),
        *("payoff(yes) = −C", "payoff(no) = −prob(S → I)"),
    }


def test_pontryagin_conditions():
    model = epidsl.loads("""
        time 0 to 10
        parameters { beta = 1; gamma = 0.5; B = 2; u = 0 }
        compartments { S = 0.9; I = 0.1 }
        flows { S -> I at (1 - u) * beta * I; I -> outside at gamma }
        control { choose u in [0, 0.8]; minimize integral(I + B * u^2 / 2) + final(3 * I) }""")
    assert lines_of(model) >= {
        "ℋ = B u²/2 + I + ∑[x] λ_x dx/dt",
        "dλ_S/dt = β (1 − u) I (λ_S − λ_I)",
        "λ_I(10) = 3",
        "u* = min(0.8, max(0, β S I (λ_I − λ_S)/B))",
    }


def test_costates_avoid_the_models_own_letters_and_lets_stay_named():
    text = epidsl.load("leishmaniasis").show()
    assert "dψ_S_d/dt" in text
    assert "u1* = min(u1_max, max(0, b_fd β_fd S_d I_f (ψ_E_d − ψ_S_d)/(2 B1 N_d)))" in text


def test_a_refused_formula_is_a_reason():
    text = epidsl.load("rabies_game").show()
    assert re.search(r"Basic reproduction number\n  No formula\. No disease-free state", text)


def test_latex_keeps_text_as_text():
    latex = epidsl.load(AWKWARD).show("latex")
    assert r"50\% \& \_more\_" in latex
    assert r"\text{\_\_class\_\_}" in latex
    assert r"\beta" in latex
    assert r"\input" not in latex
    assert latex.count(r"\end{align*}") == latex.count(r"\begin{align*}")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
@pytest.mark.parametrize("form", ["latex", "tikz"])
def test_latex_compiles(form, tmp_path):
    text = epidsl.load(AWKWARD).show(form)
    if form == "tikz":
        start = "\\documentclass{article}\\usepackage{amsmath,tikz}\\begin{document}\n"
        text = f"{start}{text}\n\\end{{document}}"
    (tmp_path / "model.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "model.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-800:]


def test_an_unknown_form_is_refused():
    with pytest.raises(epidsl.EpiError, match="latex"):
        epidsl.load("sir").show("latx")


def test_the_ending_picks_the_form(tmp_path):
    starts = {"svg": "<svg", "dot": "digraph", "tex": r"\documentclass", "txt": "SIR"}
    for ending, start in starts.items():
        assert run(["show", "sir", "-o", str(tmp_path / f"sir.{ending}")]) == 0
        assert (tmp_path / f"sir.{ending}").read_text("utf-8").startswith(start)
