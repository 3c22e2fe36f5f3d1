"""Every pair of features gives SciPy's optimum or a clear refusal, as the manual's table says.

`python -m tests.test_combinations` prints the table.
"""

import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import fwprob as fw

PAGE = Path(__file__).parent.parent / "docs" / "combinations.md"
FEATURES = (
    "constraints",
    "WorstCase",
    "Expectation",
    "params",
    "Density",
    "mass",
    "several",
    "FrankWolfe",
    "Particles",
    "own Solver",
    "prove",
    "jit",
    "grad",
)
SOLVERS = {"FrankWolfe", "Particles", "own Solver"}
PAIRS = [p for p in itertools.combinations(FEATURES, 2) if not SOLVERS.issuperset(p)]
X, CASES = np.linspace(0, 1, 5), (-0.3, 0.4)
TARGET, MOST_MEAN, ENTROPY, MASS = 0.7, 0.35, 0.05, (0.2, 3.0)


class Corrective(fw.Solver):
    def update(self, problem, state):
        return self.reweight(problem, state, state.with_atoms(state.minima.lowest(2)))


def loss(x, weights, target, param=0.0, case=0.0, draw=0.0):
    mean, square = weights @ x, weights @ x**2
    fit = (mean - target) ** 2 + (square - 0.2) ** 2 + 0.1 * (weights @ jnp.cos(3 * x) - 0.8) ** 2
    return fit + (param - mean) ** 2 / 4 + param**2 / 4 + case * (mean - 0.3) + draw * mean


def solved(features, target):
    # In the order in which they are passed.
    given = {"WorstCase": "case", "Expectation": "draw", "params": "param"}
    names = [name for feature, name in given.items() if feature in features]

    def objective(atoms, weights, *rest):
        more = {name: x.sum() for name, x in zip(names, rest, strict=False)}
        if "several" not in features:
            return loss(atoms[:, 0], weights, rest[-1], **more)
        # The second measure can follow the mean of the first, and then adds nothing.
        first, second = (weights[key] @ atoms[key][:, 0] for key in "ab")
        return loss(atoms["a"][:, 0], weights["a"], rest[-1], **more) + (first - second) ** 2

    if "Expectation" in features:
        objective = fw.Expectation(objective, lambda key, *_: 0.01 * jax.random.normal(key))
    if "WorstCase" in features:
        objective = fw.WorstCase(objective, fw.Points(CASES))
    room = {"max_atoms": 8} if "jit" in features else {}
    solver = Corrective(**room) if "own Solver" in features else fw.FullyCorrective(**room)
    solver = fw.Particles(8) if "Particles" in features else solver
    mean = {"a": lambda x: x} if "several" in features else lambda x: x
    return fw.minimize(
        objective,
        dict.fromkeys("ab", fw.Points(X)) if "several" in features else fw.Points(X),
        fw.FrankWolfe("line_search", **room) if "FrankWolfe" in features else solver,
        args=(target,),
        params=0.0 if "params" in features else None,
        constraints=[fw.Moment(mean, upper=MOST_MEAN)] * ("constraints" in features),
        density=fw.Density(entropy=ENTROPY) if "Density" in features else None,
        mass=MASS if "mass" in features else 1,
        prove="prove" in features,
        tol=tolerance(features),
    )


def tolerance(features):
    return 1e-3 if {"Expectation", "FrankWolfe"} & set(features) else 1e-7


def least_value(features, target):
    """By SLSQP, over the weights, the parameter and a bound on every case."""

    def slack(z):
        w, param = z[:-2], z[-2] * ("params" in features)
        cases = np.array(CASES if "WorstCase" in features else [0.0])
        entropy = ENTROPY * scipy.special.xlogy(w, len(X) * w).sum() * ("Density" in features)
        lower, upper = MASS if "mass" in features else (1, 1)
        mean = (MOST_MEAN if "constraints" in features else 9) - w @ X
        values = np.asarray(loss(X, w, target, param, cases)) + entropy
        return np.append(z[-1] - values, [w.sum() - lower, upper - w.sum(), mean])

    return scipy.optimize.minimize(
        lambda z: z[-1],
        np.append(np.full(len(X), 0.2), [0, 1]),
        method="SLSQP",
        bounds=[(1e-12, None)] * len(X) + [(None, None)] * 2,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-13, "maxiter": 500},
    ).fun


def run(features):
    """The value, whether it converged, and its slope in the target if that is asked for."""

    def value(target):
        sol = solved(features, target)
        return sol.value, sol.converged

    def results(target):
        return jax.value_and_grad(value, has_aux=True)(target)

    call = results if "grad" in features else lambda target: (value(target), None)
    return (jax.jit(call) if "jit" in features else call)(TARGET)


def table(combines):
    def cell(row, column):
        pair = tuple(sorted((row, column), key=FEATURES.index))
        if FEATURES.index(column) >= FEATURES.index(row) or pair not in PAIRS:
            return ""
        return "yes" if combines(pair) else "**no**"

    columns = FEATURES[:-1]
    rows = [[row, *(cell(row, column) for column in columns)] for row in FEATURES[1:]]
    lines = [["", *columns], ["---"] * len(FEATURES), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def is_promised(pair):
    rows = [line.split("|")[1:-1] for line in PAGE.read_text().splitlines() if line[:1] == "|"]
    cells = {row[0].strip(): [cell.strip() for cell in row[1:]] for row in rows}
    return cells[pair[1]][FEATURES.index(pair[0])] == "yes"


def test_the_table_in_the_manual_has_every_pair():
    assert table(is_promised) in PAGE.read_text()


def with_marks(pair):
    return pytest.param(pair, marks=[pytest.mark.slow] * ("jit" in pair), id=" and ".join(pair))


@pytest.mark.parametrize("pair", [*map(with_marks, PAIRS)])
def test_a_pair_is_solved_or_refused_as_the_manual_says(pair):
    if not is_promised(pair):
        with pytest.raises((ValueError, TypeError), match=r"cannot|needs") as refusal:
            run(pair)
        assert str(refusal.value).count(". ") >= 1, "It gives a cause and then a cure."
        return
    (value, converged), slope = run(pair)
    assert converged and value == pytest.approx(least_value(pair, TARGET), abs=2 * tolerance(pair))
    if slope is not None:
        rise = least_value(pair, TARGET + 1e-3) - least_value(pair, TARGET - 1e-3)
        assert slope == pytest.approx(rise / 2e-3, abs=2 * tolerance(pair) ** 0.5)


if __name__ == "__main__":

    def combines(pair):
        try:
            return run(pair)[0][1]
        except (ValueError, TypeError) as refusal:
            print(pair, refusal, file=sys.stderr)
            return False

    jax.config.update("jax_enable_x64", True)
    print(table(combines))
