"""A Hypothesis strategy that writes random valid models."""

from dataclasses import dataclass

from hypothesis import strategies as st

ODD_NAMES = [
    "lambda",
    "gamma",
    "E",
    "N",
    "β",
    "μ_R",
    "total",
    "step",
    "new",
    "__class__",
    "jnp",
    "e",
]


@dataclass(frozen=True)
class Written:
    """Statements with `{name}` in place of each name, so that they can be renamed and reordered.

    The population is closed. `X0` is susceptible, `X1` infected, and `u` is what is chosen.
    """

    statements: tuple[str, ...]
    events: tuple[str, ...]
    compartments: tuple[str, ...]
    parameters: dict[str, float]

    def text(self, names=None, order=None):
        lines = [self.statements[n] for n in order or range(len(self.statements))]
        plain = {
            name: name for name in (*self.compartments, *self.parameters, "u", "w", "all", "f")
        }
        return "\n".join([*lines, *self.events]).format(**plain | (names or {})) + "\n"


def numbers(low, high):
    return st.integers(round(low * 100), round(high * 100)).map(lambda n: n / 100)


def rates(parameters, compartments, at):
    """Expressions that stay finite and at least 0."""
    shares = [f"{{{name}}}{at} / {{all}}" for name in compartments]
    leaves = st.sampled_from([*(f"{{{name}}}" for name in parameters), *shares, "{w}", "0.3"])
    unary = ["exp(-{})", "logistic({})", "sqrt(0.1 + {})", "({})^2", "hill({}, 0.5, 2)", "tanh({})"]
    unary += ["(1 + sin(t)) * {}", "({} if t < 3.3 else 0.2)", "({} if mod(t, 2.7) > 1.1 else 0)"]
    binary = ["({} + {})", "{} * {}", "({} / (1 + {}))"]

    def grown(inner):
        return st.one_of(
            st.builds(lambda form, a: form.format(f"({a})"), st.sampled_from(unary), inner),
            st.builds(str.format, st.sampled_from(binary), inner, inner),
        )

    return st.recursive(leaves, grown, max_leaves=4)


@st.composite
def models(draw, block=None):
    """`block` is None, "game" or "control". A game's model has a steady state."""
    labels = draw(st.sampled_from([None, "1..3", '["young", "old"]']))
    at, over = ("[a]", "[a in group]") if labels else ("", "")
    compartments = [f"X{n}" for n in range(draw(st.integers(2, 4)))]
    parameters = {f"p{n}": draw(numbers(0.1, 0.9)) for n in range(draw(st.integers(1, 3)))}
    scale = draw(st.sampled_from([1, 1e-3, 1e7]))
    lines = ["time 0 to 8 step 1", "infected {X1}", "parameters {{ {u} = 0.25 in [0, 1] }}"]
    lines += [f"index group = {labels}"] * bool(labels)
    lines += [f"parameters {{{{ {{{name}}} = {value} }}}}" for name, value in parameters.items()]
    for name in compartments:
        first = '(2 if a == "old" else 1)' if labels and "old" in labels else "a" if labels else "1"
        lines.append(
            f"compartments {{{{ {{{name}}}{over} = {scale * draw(numbers(0.1, 1))} * {first} }}}}"
        )
    whole = "sum({})" if labels else "{}"
    lines.append("let {all} = " + " + ".join(whole.format(f"{{{name}}}") for name in compartments))
    sick = "sum({X1}[b] * (2 if a == b else 1) for b in group)" if labels else "{X1}"
    lines.append(
        f"let {{f}}{over} = (1 + {' + '.join(f'{{{p}}}' for p in parameters)}) * {sick} / {{all}}"
    )
    lines.append("variables {{ {w} = 0.5 }}")
    arrows = [f"{{X0}}{at} -> {{X1}}{at} at (1 - {{u}}) * {{f}}{at}"]
    ring = zip(compartments[1:], [*compartments[2:], "X0"], strict=True)
    arrows += [f"{{{a}}}{at} -> {{{b}}}{at} at {draw(numbers(0.1, 0.6))}" for a, b in ring]
    events = []
    if block != "game":
        for _ in range(draw(st.integers(1, 3))):
            a, b = draw(st.permutations(compartments))[:2]
            shifted = draw(st.sampled_from([at, "[a + 1]"])) if labels else ""
            rate = draw(rates(parameters, compartments, at))
            arrows.append(f"{{{a}}}{at} -> {{{b}}}{shifted} at {rate}")
        lines.append(
            f"equations {{{{ {{w}}' = {whole.format('{X1}')} / {{all}} - {{p0}} * {{w}} }}}}"
        )
        triggers = ["at 2.5", "at 3 + {p0} / 2", "every 1.7", "every 3.1 from 0.4"]
        triggers += ["when {w} < 0.431"] * (block is None)
        actions = [f"{{X0}}{at} -> {{X1}}{at} chance {{p0}} / 2", "{w} = {w} / 2 + 0.1"]
        actions.append(f"{{X1}}{at} -> {{X0}}{at} total {scale / 20}")
        for trigger in draw(st.lists(st.sampled_from(triggers), max_size=2, unique=True)):
            events.append(f"{trigger} {{{{ {draw(st.sampled_from(actions))} }}}}")
    lines += [f"flows {{{{ {arrow} }}}}" for arrow in arrows]
    burden = f"{whole.format('{X1}')} / {{all}}"
    if block == "game":
        lines.append(
            f"game {{{{ choose {{u}} {{{{ yes: -{draw(numbers(0.05, 0.5))}; no: -{burden} }}}} }}}}"
        )
    if block == "control":
        lines.append(f"control {{{{ choose {{u}}; minimize integral({burden} + {{u}}^2) }}}}")
    return Written(tuple(lines), tuple(events), tuple(compartments), parameters)
