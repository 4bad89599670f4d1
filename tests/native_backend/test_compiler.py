"""Random graphs, compiled as loops and as scalars, against the reference interpreter."""

import numpy as np
import pytest

from epidsl.ir import graph
from epidsl.ir.interpreter import evaluate
from epidsl.ir.operations import ELEMENTWISE, RANDOM
from epidsl.ir.problems import Function
from epidsl_native import backend

UNARY = ("neg", "abs", "sin", "tanh", "floor", "logistic")
BINARY = ("add", "sub", "mul", "div", "min", "max", "lt", "le")


class Grower:
    """Each method makes a new node from one that exists."""

    def __init__(self, seed, lengths):
        self.random, self.lengths = np.random.default_rng(seed), lengths
        self.values, self.nodes = {}, []

    def choose(self, options):
        return options[self.random.integers(len(options))]

    def new(self, shape):
        node = graph.placeholder("x", shape)
        self.values[node] = np.asarray(self.random.normal(size=shape))
        return node

    def like(self, x):
        fitting = [node for node in self.nodes if node.shape in (x.shape, ())]
        narrow = tuple(self.choose((1, n)) for n in x.shape)
        return self.choose([*fitting[-4:], self.new(narrow), self.random.normal(size=narrow)])

    def unary(self, x):
        return graph.apply(self.choose(UNARY), x)

    def binary(self, x):
        return graph.apply(self.choose(BINARY), x, self.like(x))

    def branch(self, x):
        condition = graph.item(self.choose(self.nodes), 0) > self.new(())
        return graph.where(condition, self.unary(self.binary(x)), self.like(x))

    def mask(self, x):
        return graph.where(x > self.like(x), self.like(x), x)

    def transpose(self, x):
        return graph.transpose(x, self.random.permutation(x.ndim).tolist())

    def reshape(self, x):
        return graph.reshape(
            x,
            self.choose([(x.size,), x.shape[::-1], (*x.shape, 1)[-4:] if x.ndim < 3 else x.shape]),
        )

    def broadcast(self, x):
        return graph.broadcast(x, (self.choose(self.lengths), *x.shape)) if x.ndim < 2 else x

    def item(self, x):
        return graph.item(x, int(self.random.integers(x.size)))

    def concat(self, x):
        return graph.concat([x, self.choose(self.nodes), x][: self.choose((2, 3))])

    def along(self, x):
        x = x if x.shape else graph.flatten(x)
        axis = int(self.random.integers(x.ndim))
        count = np.arange(length := x.shape[axis])
        positions = self.choose(
            [
                self.random.integers(length, size=length),
                np.roll(count, 1),
                np.minimum(count + 1, length - 1),
                count[::-1],
            ]
        )
        return x, axis, positions

    def take(self, x):
        x, axis, positions = self.along(x)
        return graph.take(x, positions[:: self.choose((1, 1, 2))], axis)

    def scatter(self, x):
        x, axis, positions = self.along(x)
        return graph.scatter(x, positions, x.shape[axis] + 1, axis)

    def reduce(self, x):
        axes = [axis for axis in range(x.ndim) if self.random.random() < 0.6]
        return self.choose((graph.total, graph.largest))(x, axes)

    def cumsum(self, x):
        return graph.cumsum(x) if x.shape else x

    def matmul(self, x):
        if x.ndim not in (1, 2) or x.size > 2000:
            return x
        return x @ self.new((x.shape[-1], self.choose(self.lengths)))

    def look_up(self, x):
        position = graph.search(np.linspace(-2, 2, 7), x) - 1
        return graph.pick(graph.flatten(self.choose(self.nodes)), position)

    def grow(self, count):
        self.nodes = [
            self.new(tuple(self.choose(self.lengths) for _ in range(rank))) for rank in range(4)
        ]
        moves = [self.unary, self.binary, self.branch, self.mask] * 2 + [
            *(self.transpose, self.reshape, self.broadcast, self.item, self.concat, self.take),
            *(self.scatter, self.reduce, self.cumsum, self.matmul, self.look_up),
        ]
        for _ in range(count):
            self.nodes.append(self.choose(moves)(self.choose(self.nodes[-5:])))
        return (*self.nodes[-4:], *self.nodes[::9])


def compiled(outputs, values):
    return [array[0] for array in backend.function(Function(tuple(outputs)))(values)]


@pytest.mark.parametrize("lengths", [(1, 2), (2, 3, 8, 19, 33)])
@pytest.mark.parametrize("seed", range(25))
def test_random_graphs_match_the_interpreter(seed, lengths):
    grower = Grower(seed, lengths)
    outputs = grower.grow(30)
    pairs = zip(compiled(outputs, grower.values), evaluate(outputs, grower.values), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_elementwise_operations_on_awkward_numbers():
    numbers = np.array(
        [np.nan, np.inf, -np.inf, 0, 1, -1, 0.5, -2.5, 3, 1e-9, 40, 700, 1e300, -800]
    )
    x, y = graph.placeholder("x", (len(numbers), 1)), graph.placeholder("y", (1, len(numbers)))
    binary = {*BINARY, "pow", "eq", "ne"}
    names = sorted(set(ELEMENTWISE) - RANDOM - {"where"})
    outputs = [graph.apply(op, *((x, y) if op in binary else (x,))) for op in names]
    values = {x: numbers[:, None], y: numbers[None]}
    found, expected = compiled(outputs, values), evaluate(outputs, values)
    for op, ours, theirs in zip(names, found, expected, strict=True):
        is_defined = numbers > -np.inf if "gamma" in op else slice(None)
        np.testing.assert_allclose(ours[is_defined], theirs[is_defined], rtol=1e-13, err_msg=op)


@pytest.mark.parametrize("batch", [1, 3, 19])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_sparse_sums(batch, is_sorted):
    random = np.random.default_rng(batch)
    matrix = random.normal(size=(40, 50)) * (random.random((40, 50)) < 0.2)
    entries = np.argwhere(matrix)
    rows, columns = (entries if is_sorted else random.permutation(entries)).T
    x, values = graph.placeholder("x", (batch, 50)), random.normal(size=(batch, 50))
    sums = graph.scatter(matrix[rows, columns] * graph.take(x, columns, 1), rows, 40, 1)
    np.testing.assert_allclose(compiled([sums], {x: values})[0], values @ matrix.T, atol=1e-12)


def test_exponentials_on_vectors_keep_their_digits():
    numbers = np.concatenate([np.linspace(-750, 712, 20_001), np.geomspace(1e-300, 3, 2000)])
    numbers = np.concatenate([numbers, -numbers])
    x = graph.placeholder("x", numbers.shape)
    found = compiled([graph.apply(op, x) for op in ("exp", "expm1")], {x: numbers})
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, [np.exp(numbers), np.expm1(numbers)], 1e-15, 1e-323)


def test_every_kernel_of_matmul():
    random = np.random.default_rng(0)
    sizes = [(m, k, n) for m in (1, 3, 4, 9) for k in (2, 21) for n in (1, 7, 8, 13, 16, 37)]
    values, outputs = {}, []
    for m, k, n in sizes:
        a, b = graph.placeholder("a", (2, m, k)), graph.placeholder("b", (2, k, n))
        values |= {a: random.normal(size=a.shape), b: random.normal(size=b.shape)}
        outputs.append(graph.matmul(a, b))
    for node, found in zip(outputs, compiled(outputs, values), strict=True):
        np.testing.assert_allclose(found, values[node.args[0]] @ values[node.args[1]], atol=1e-12)


@pytest.mark.parametrize(("size", "columns"), [(2, 1), (5, 3), (30, 1), (30, 11)])
def test_solve_pivots_and_keeps_a_singular_matrix_to_itself(size, columns):
    random = np.random.default_rng(size)
    matrices, right = random.normal(size=(2, size, size)), random.normal(size=(2, size, columns))
    matrices[0, 0, 0], matrices[1, :, 1] = 0, 0
    a, b = graph.placeholder("a", matrices.shape), graph.placeholder("b", right.shape)
    (found,) = compiled([graph.solve(a, b)], {a: matrices, b: right})
    np.testing.assert_allclose(matrices[0] @ found[0], right[0], atol=1e-10)
    assert np.isnan(found[1]).all()
