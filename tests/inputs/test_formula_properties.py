"""For generated arithmetic on either side, a model refuses the formula or has the columns that it means."""

import itertools
import math
import random
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import bqr

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.uniform(1, 3, (60, 4)), columns=["a", "b", "c d", "y"])
TABLE["n"] = RNG.integers(100, 127, 60).astype(np.int8)  # whose square overflows
ATOMS = {name: TABLE[name.strip("`")].to_numpy(float) for name in ("a", "b", "`c d`", "n")}
ATOMS["np.log(a)"] = np.log(ATOMS["a"])
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "^": np.power}


class Node(NamedTuple):
    sign: str
    left: Any
    right: Any


def generate(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice([1, 2, 50, 0.5]) if rng.random() < 0.2 else rng.choice(list(ATOMS))
    sign = rng.choice([*OPERATIONS, "+", "+", "*"])
    right = rng.choice([2, 2, 3, 0.5]) if sign in ("**", "^") else generate(rng, depth - 1)
    return Node(sign, generate(rng, depth - 1), right)


def text(node):
    return f"({text(node.left)} {node.sign} {text(node.right)})" if isinstance(node, Node) else str(node)


def value(node):
    if not isinstance(node, Node):
        return ATOMS.get(node, node) * np.ones(len(TABLE))
    with np.errstate(all="ignore"):
        return OPERATIONS[node.sign](value(node.left), value(node.right))


def terms(node):
    """Wilkinson & Rogers's algebra, as sets of sets of atoms. It fails wherever something typed would be lost."""
    if not isinstance(node, Node):
        assert node in ATOMS, "a number has no effect"
        return {frozenset([node])}
    left = terms(node.left)
    if node.sign in ("**", "^"):
        crossed = {frozenset().union(*each) for each in itertools.product(left, repeat=node.right)}
        assert crossed != left, "a power has no effect"
        return crossed
    right = terms(node.right)
    if node.sign == "+":
        return left | right
    if node.sign == "-":
        assert right <= left, "nothing is removed"
        return left - right
    assert not (left == right and len(left) == 1 and "+" not in text(node)), "a square is lost"
    if node.sign == "*":
        return left | right | {first | second for first in left for second in right}
    return left | {frozenset().union(*left, second) for second in right}


def attempt(formula):
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is no ratio")
            return bqr.Longitudinal(formula, TABLE).design
    except bqr.DataError:
        return None


def expressions(seed):
    rng = random.Random(seed)
    return [generate(rng, rng.choice([1, 2, 2, 3])) for _ in range(120)]


def is_usable(values):
    return (
        np.isfinite(values).all()
        and np.ptp(values) > 1e-6 * np.abs(values).max()
        and 1e-50 < values.std() < 1e50
    )


@pytest.mark.parametrize("seed", range(2))
def test_the_left_side_is_arithmetic(seed):
    for node in expressions(seed):
        design = attempt(f"{text(node)} ~ y")
        if design is not None:
            np.testing.assert_allclose(design.y, value(node), rtol=1e-12, err_msg=text(node))
        assert design is not None or not is_usable(value(node)), text(node)


@pytest.mark.parametrize("seed", range(2))
def test_inside_a_function_it_is_arithmetic(seed):
    for node in expressions(seed):
        design = attempt(f"y ~ I({text(node)})")
        if design is not None:
            np.testing.assert_allclose(design.x[:, 1], value(node), rtol=1e-12, err_msg=text(node))
        assert design is not None or "^" in text(node) or not is_usable(value(node)), text(node)


@pytest.mark.parametrize("seed", range(4))
def test_the_right_side_loses_nothing(seed):
    accepted = 0
    for node in expressions(seed):
        if node == 1 or (design := attempt(f"y ~ {text(node)}")) is None:
            continue
        accepted += 1
        products = [math.prod(ATOMS[atom] for atom in term) for term in terms(node)]
        expected = sorted([np.ones(len(TABLE)), *products], key=np.sum)
        np.testing.assert_allclose(sorted(design.x.T, key=np.sum), expected, rtol=1e-12, err_msg=text(node))
    assert 20 < accepted < 100
