"""The models of `simulation.py`, each for epidsl and again by hand for its peers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import libsbml
import numpy as np
from scipy import sparse

import epidsl


@dataclass(frozen=True)
class Small:
    """Flows are (source, target, total). `unit` is a count below which errors do not matter."""

    title: str
    end: float
    parameters: dict[str, float]
    swept: str
    initial: dict[str, float]
    flows: list[tuple[str, str, str]]
    rate: Callable[..., Callable]
    unit: float

    def epi(self, intervals: int = 365) -> str:
        def block(values: dict[str, float]) -> str:
            return "; ".join(f"{name} = {value}" for name, value in values.items())

        flows = "; ".join(
            f"{a or 'outside'} -> {b or 'outside'} total {x}" for a, b, x in self.flows
        )
        return f"""time 0 to {self.end} step {self.end / intervals}
            parameters {{ {block(self.parameters)} }}
            compartments {{ {block(self.initial)} }}
            flows {{ {flows} }}"""

    def sbml(self) -> str:
        document = libsbml.SBMLDocument(2, 4)
        model = document.createModel()
        place = model.createCompartment()
        place.setId("place")
        place.setSize(1)
        for name, value in self.parameters.items():
            parameter = model.createParameter()
            parameter.setId(name)
            parameter.setValue(value)
        for name, value in self.initial.items():
            species = model.createSpecies()
            species.setId(name)
            species.setCompartment("place")
            species.setInitialAmount(value)
            species.setHasOnlySubstanceUnits(True)
        for number, (source, target, total) in enumerate(self.flows):
            reaction = model.createReaction()
            reaction.setId(f"flow{number}")
            if source:
                reaction.createReactant().setSpecies(source)
            if target:
                reaction.createProduct().setSpecies(target)
            formula = total.replace("* t)", "* time)")
            reaction.createKineticLaw().setMath(libsbml.parseL3Formula(formula))
        return libsbml.writeSBMLToString(document)


def host_vector(bite, mu, nu):
    def rate(t, y):
        S, E, I, A, R, U, L, V = y.tolist()
        human, vector = bite * V * S / 1e5, bite * (I + 0.5 * A) * U / 1e5
        return [
            mu * 1e5 - human + 0.005 * R - mu * S,
            human - (0.2 + mu) * E,
            0.12 * E - (0.1 + mu) * I,
            0.08 * E - (0.15 + mu) * A,
            0.1 * I + 0.15 * A - (0.005 + mu) * R,
            nu * 2e5 - vector - nu * U,
            vector - (0.1 + nu) * L,
            0.1 * L - nu * V,
        ]

    return rate


def seasonal_strains(beta, gamma):
    def rate(t, y):
        S, I1, I2, R1, R2, J1, J2, R = y.tolist()
        season = beta * (1 + 0.2 * math.cos(6.283 * t))
        f1, f2 = season * (I1 + J1), 0.9 * season * (I2 + J2)
        return [
            0.5 * R - (f1 + f2) * S,
            f1 * S - gamma * I1,
            f2 * S - gamma * I2,
            gamma * I1 - f2 * R1,
            gamma * I2 - f1 * R2,
            f1 * R2 - gamma * J1,
            f2 * R1 - gamma * J2,
            gamma * (J1 + J2) - 0.5 * R,
        ]

    return rate


def three_ages(beta, sigma, gamma):
    contacts = beta * np.array(CONTACTS) / 1e6

    def rate(t, y):
        S, E, I, _ = y.reshape(4, 3)
        new, onset, recovery = S * (contacts @ I), sigma * E, gamma * I
        return np.concatenate([-new, new - onset, onset - recovery, recovery])

    return rate


CONTACTS = [[9, 4, 1], [3, 7, 2], [1, 3, 4]]
_SEASON = "beta * (1 + 0.2 * cos(6.283 * t))"
_FORCES = {1: f"{_SEASON} * (I1 + J1)", 2: f"0.9 * {_SEASON} * (I2 + J2)"}

SMALL = [
    Small(
        "host and vector (8 states)",
        365,
        {"bite": 0.25, "mu": 4e-5, "nu": 0.07},
        "bite",
        {"S": 99990, "E": 0, "I": 10, "A": 0, "R": 0, "U": 2e5, "L": 0, "V": 0},
        [
            ("", "S", "mu * 1e5"),
            ("S", "E", "bite * V * S / 1e5"),
            *(("E", "I", "0.12 * E"), ("E", "A", "0.08 * E")),
            *(("I", "R", "0.1 * I"), ("A", "R", "0.15 * A"), ("R", "S", "0.005 * R")),
            *((name, "", f"mu * {name}") for name in "SEIAR"),
            ("", "U", "nu * 2e5"),
            ("U", "L", "bite * (I + 0.5 * A) * U / 1e5"),
            ("L", "V", "0.1 * L"),
            *((name, "", f"nu * {name}") for name in "ULV"),
        ],
        host_vector,
        unit=1,
    ),
    Small(
        "two seasonal strains (8 states)",
        10,
        {"beta": 40, "gamma": 20},
        "beta",
        {"S": 0.6, "I1": 1e-3, "I2": 2e-3, "R1": 0, "R2": 0, "J1": 0, "J2": 0, "R": 0.397},
        [
            *(("S", f"I{k}", f"{_FORCES[k]} * S") for k in (1, 2)),
            *((f"I{k}", f"R{k}", f"gamma * I{k}") for k in (1, 2)),
            *((f"R{3 - k}", f"J{k}", f"{_FORCES[k]} * R{3 - k}") for k in (1, 2)),
            *((f"J{k}", "R", f"gamma * J{k}") for k in (1, 2)),
            ("R", "S", "0.5 * R"),
        ],
        seasonal_strains,
        unit=1e-6,
    ),
    Small(
        "SEIR in three ages (12 states)",
        365,
        {"beta": 0.04, "sigma": 0.25, "gamma": 0.2},
        "beta",
        {f"{c}{a}": {"S": 1e6, "I": 5}.get(c, 0) for c in "SEIR" for a in range(3)},
        [
            *(
                (f"S{a}", f"E{a}", f"beta * S{a} * ({x} * I0 + {y} * I1 + {z} * I2) / 1e6")
                for a, (x, y, z) in enumerate(CONTACTS)
            ),
            *((f"E{a}", f"I{a}", f"sigma * E{a}") for a in range(3)),
            *((f"I{a}", f"R{a}", f"gamma * I{a}") for a in range(3)),
        ],
        three_ages,
        unit=1,
    ),
]


@dataclass(frozen=True)
class Large:
    """The peer's state vector holds the arrays in `names`, one after another."""

    title: str
    text: str
    names: list[str]
    times: np.ndarray
    initial: np.ndarray
    rate: Callable
    unit: float
    jacobian: Callable | None = None

    def load(self):
        return epidsl.loads(self.text)


def metapopulations(folder: Path, ages: int, counties: int) -> Iterator[Large]:
    """SEIR by age and county, with three ways for counties to meet."""
    random = np.random.default_rng(0)
    contacts = random.uniform(0.2, 1.8, (ages, ages)) * 10 / ages
    apart = np.abs(np.subtract.outer(np.arange(counties), np.arange(counties)))
    border = np.isin(apart, (1, 14, 15)).astype(float)
    gravity = 1 / (1 + apart) ** 2
    prefix = f"{folder.as_posix()}/{ages}"
    for name, table in (("contacts", contacts), ("border", border), ("gravity", gravity)):
        np.savetxt(f"{prefix}{name}.csv", table, delimiter=",")
    initial = np.zeros((4, ages, counties))
    initial[0], initial[2, :, 0] = 2000, 1
    neighbours = border.sum(axis=1)

    def variant(title: str, matrix: str, seen: str, extra: str, share, moved=None) -> Large:
        text = f"""time 0 to 365
            index age = 1..{ages}
            index county = 1..{counties}
            parameters {{
              beta = 0.04
              contacts[age, age] = table("{prefix}contacts.csv")
              link[county, county] = table("{prefix}{matrix}.csv")
            }}
            compartments {{
              S[age, county] = 2000; E[age, county]; R[age, county]
              I[a in age, c in county] = 1 if c == 1 else 0
            }}
            let share[a in age, c in county] = I[a, c] / (S[a, c] + E[a, c] + I[a, c] + R[a, c])
            let seen[a in age, c in county] = {seen}
            flows {{
              S[a, c] -> E[a, c] at beta * sum(contacts[a, b] * seen[b, c] for b in age)
              E[a, c] -> I[a, c] at 0.25
              I[a, c] -> R[a, c] at 0.2
              {extra}
            }}"""

        def rate(t, y):
            S, E, I, R = y = y.reshape(4, ages, counties)
            new = 0.04 * S * (contacts @ share(I / (S + E + I + R)))
            onset, recovery = 0.25 * E, 0.2 * I
            change = np.stack([-new, new - onset, onset - recovery, recovery])
            return (change if moved is None else change + moved(y)).ravel()

        title = f"{ages} ages by {counties} counties, {title}"
        return Large(title, text, list("SEIR"), np.arange(366.0), initial.ravel(), rate, unit=1e-3)

    mixed = "share[a, c] + 0.05 * sum(link[c, d] * share[a, d] for d in county)"
    yield variant("borders", "border", mixed, "", lambda x: x + 0.05 * x @ border)
    yield variant("gravity", "gravity", mixed, "", lambda x: x + 0.05 * x @ gravity)
    travel = "; ".join(f"{x}[a, c] -> {x}[a, d] at 0.01 * link[c, d]" for x in "SEIR")
    yield variant(
        "migration",
        "border",
        "share[a, c]",
        travel,
        lambda x: x,
        lambda y: 0.01 * (y @ border - y * neighbours),
    )


def stiff_models() -> Iterator[Large]:
    yield _spreading("Stiff: SIS on a line of 500 patches", (500,), 2000)
    yield _spreading("Stiff: SIS on a grid of 23 by 22 patches", (23, 22), 200)
    yield _fast_vectors(250)


def _spreading(title: str, shape: tuple[int, ...], speed: float) -> Large:
    size, at = math.prod(shape), "ij"[: len(shape)]
    moves = []
    for name in "SI":
        for axis in at:
            for shift in "+-":
                there = ", ".join(f"{k} {shift} 1" if k == axis else k for k in at)
                moves.append(f"{name}[{', '.join(at)}] -> {name}[{there}] at {speed}")
    here, places = ", ".join(at), ", ".join(f"{k} in along_{k}" for k in at)
    text = f"""time 0 to 100
        {"; ".join(f"index along_{k} = 1..{n}" for k, n in zip(at, shape, strict=True))}
        compartments {{ S[{places}] = 1000; I[{places}] = 1 if {" + ".join(at)} == {len(at)} else 0 }}
        flows {{
          S[{here}] -> I[{here}] at 4e-4 * I[{here}]
          I[{here}] -> S[{here}] at 0.1
          {"; ".join(moves)}
        }}"""
    lines = [sparse.diags([1.0, 1.0], [-1, 1], shape=(n, n)) for n in shape]
    links = lines[0] if len(shape) == 1 else sparse.kronsum(lines[1], lines[0])
    mixing = speed * (links - sparse.diags(np.ravel(links.sum(axis=1))))
    both = sparse.block_diag([mixing, mixing], format="csr")

    def rate(t, y):
        S, I = y[:size], y[size:]
        net = 4e-4 * S * I - 0.1 * I
        return both @ y + np.concatenate([-net, net])

    def jacobian(t, y):
        by_S, by_I = 4e-4 * y[size:], 4e-4 * y[:size] - 0.1
        local = sparse.diags([by_S, np.concatenate([-by_S, by_I]), -by_I], [-size, 0, size])
        return (both + local).tocsc()

    initial = np.repeat([1000.0, 0], size)
    initial[size] = 1
    return Large(title, text, ["S", "I"], np.arange(101.0), initial, rate, 1e-3, jacobian)


def _fast_vectors(size: int) -> Large:
    text = f"""time 0 to 1000
        index patch = 1..{size}
        compartments {{ S[patch] = 1000; I[p in patch] = 1 + mod(p, 7); R[patch]; W[patch] }}
        flows {{
          S[p] -> I[p] at 3e-4 * W[p]
          I[p] -> R[p] at 0.1
          R[p] -> S[p] at 0.01
          outside -> W[p] total 1e4 * I[p]
          W[p] -> outside at 1e4
          W[p] -> W[p + 1] at 1e3
        }}"""
    flows_on = np.append(np.ones(size - 1), 0)
    water = sparse.diags([1e3 * flows_on[:-1], -1e4 - 1e3 * flows_on], [-1, 0], format="csr")
    one = sparse.identity(size)

    def rate(t, y):
        S, I, R, W = y.reshape(4, size)
        new = 3e-4 * S * W
        return np.concatenate(
            [0.01 * R - new, new - 0.1 * I, 0.1 * I - 0.01 * R, 1e4 * I + water @ W]
        )

    def jacobian(t, y):
        by_S, by_W = sparse.diags(3e-4 * y[3 * size :]), sparse.diags(3e-4 * y[:size])
        blocks = [
            [-by_S, None, 0.01 * one, -by_W],
            [by_S, -0.1 * one, None, by_W],
            [None, 0.1 * one, -0.01 * one, None],
            [None, 1e4 * one, None, water],
        ]
        return sparse.bmat(blocks, format="csc")

    initial = np.zeros((4, size))
    initial[0], initial[1] = 1000, 1 + np.arange(1, size + 1) % 7
    title = f"Stiff: waterborne SIRS along a river of {size} patches"
    return Large(
        title, text, list("SIRW"), np.arange(0, 1001.0, 10), initial.ravel(), rate, 1e-3, jacobian
    )
