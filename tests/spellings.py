"""Plain functions in the ways that users write them, each with what should be found in it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jax.scipy.stats import multivariate_normal, norm, poisson

rng = np.random.default_rng(0)
N = 40
Y, S, COUNTS = rng.normal(size=N), rng.uniform(0.5, 2, N), rng.poisson(2, N)
X, PANEL, GROUP = rng.normal(size=(N, 2)), rng.normal(size=(N, 3)), np.arange(N) % 5
COV = np.array([[1.0, 0.3], [0.3, 2.0]])
COVS = S[:, None, None, None] * COV


def logs(a, y=Y):
    return norm.logpdf(y[:, None], a[:, 0])


def table(a, y=Y):
    return norm.pdf(y[:, None], a[:, 0])


def nll(a, w, y=Y):
    return -jnp.mean(jnp.log(table(a, y) @ w))


def by_hand(a, w):
    top = logs(a).max(axis=1)
    return -jnp.sum(top + jnp.log(jnp.exp(logs(a) - top[:, None]) @ w))


def regressors(a):
    return jnp.stack([jnp.ones(len(a)), a[:, 0], a[:, 1], a[:, 0] * a[:, 1]], axis=1)


def design(information):
    return lambda a, w: -jnp.linalg.slogdet(information(regressors(a), w))[1]


def bayesian_design(a, w):
    def of_case(rate):
        F = regressors(a) * jnp.exp(-rate * a[:, :1])
        return -jnp.linalg.slogdet((F.T * w) @ F)[1]

    return jax.vmap(of_case)(S).mean()


def network(activation):
    return lambda a, w: jnp.mean((activation(X @ a.T) @ w - Y) ** 2)


def pair_energy(a, w):
    return w @ jnp.exp(-((a[:, None] - a) ** 2).sum(axis=2)) @ w


@jax.custom_jvp
def bump(z):
    return 1 / (1 + z**2)


bump.defjvp(lambda z, dz: (bump(z[0]), -2 * z[0] * bump(z[0]) ** 2 * dz[0]))


class Fields(eqx.Module):
    y: jax.Array
    scale: jax.Array

    def __call__(self, a, w):
        return -jnp.log(norm.pdf(self.y[:, None], a[:, 0], self.scale[:, None]) @ w).mean()


MIXTURE = "40 rows, each a function of the logarithm of one integral."
LINEAR = "40 rows, each a function of one integral."
PENALISED = "rows, each a function of the logarithm of one integral, and a lighter term"
OUTER = "a 4 × 4 outer product"
NO_ROWS = "40 entries along its longest axis are no rows: "
LOST = "they cannot be followed through"
LONG = np.resize(Y, 400)

FOUND = {
    "product": (nll, MIXTURE),
    "einsum": (lambda a, w: -jnp.log(jnp.einsum("ij,j->i", table(a), w)).sum(), MIXTURE),
    "sum": (lambda a, w: -jnp.log((table(a) * w).sum(1)).sum() / len(Y), MIXTURE),
    "transposed": (lambda a, w: -jnp.log(w @ norm.pdf(Y - a[:, :1])).mean(), MIXTURE),
    "b=": (lambda a, w: -logsumexp(logs(a), axis=1, b=w).mean(), MIXTURE),
    "log(w)": (lambda a, w: -logsumexp(logs(a) + jnp.log(w), axis=1).mean(), MIXTURE),
    "nn, columns": (
        lambda a, w: -jax.nn.logsumexp(logs(a).T + jnp.log(w)[:, None], 0, keepdims=True).sum(),
        MIXTURE,
    ),
    "shifted by hand": (by_hand, MIXTURE),
    "normalised": (lambda a, w: nll(a, w / w.sum()), MIXTURE),
    "average": (lambda a, w: -jnp.log(jnp.average(table(a), 1, w)).mean(), MIXTURE),
    "jitted": (jax.jit(nll), MIXTURE),
    "vmapped": (
        lambda a, w: (
            -jax.vmap(lambda y: jnp.log(w @ jax.vmap(lambda x: norm.pdf(y, x[0]))(a)))(Y).mean()
        ),
        MIXTURE,
    ),
    "fields": (Fields(Y, S), MIXTURE),
    "row weights": (lambda a, w: -jnp.average(jnp.log(table(a) @ w), weights=S), MIXTURE),
    "standardised": (lambda a, w: nll(a, w, (jnp.asarray(Y) - jnp.mean(Y)) / jnp.std(Y)), MIXTURE),
    "constants": (
        lambda a, w: -jnp.log(jnp.exp(-((Y - a[:, :1]) ** 2) / S).T / S[:, None] @ w / 2).mean(),
        MIXTURE,
    ),
    "float32 data": (lambda a, w: nll(a, w, 2 * jnp.asarray(Y.astype(np.float32))), MIXTURE),
    "counts": (
        lambda a, w: -jnp.log(poisson.pmf(COUNTS[:, None], 2 + a[:, 0]) @ w).mean(),
        MIXTURE,
    ),
    "panel": (
        lambda a, w: -jnp.log(norm.pdf(PANEL.T[..., None], a[:, 0]).prod(0) @ w).mean(),
        MIXTURE,
    ),
    "correlated": (
        lambda a, w: -jnp.log(multivariate_normal.pdf(X[:, None], a, COV) @ w).mean(),
        MIXTURE,
    ),
    "a covariance for each row": (
        lambda a, w: -logsumexp(multivariate_normal.logpdf(X[:, None], a, COVS), 1, w).mean(),
        MIXTURE,
    ),
    "censored": (lambda a, w: -logsumexp(log_ndtr(Y[:, None] - a[:, 0]), 1, w).mean(), MIXTURE),
    "own rule": (lambda a, w: -jnp.log(bump(Y[:, None] - a[:, 0]) @ w).mean(), LINEAR),
    "guarded": (lambda a, w: -jnp.log(table(a) @ w + 1e-3).mean(), LINEAR),
    "own scale": (
        lambda a, w: -jnp.log(table(a) / (2 + a[:, 1]) @ w).mean(),
        LINEAR,
    ),
    "linear penalty": (
        lambda a, w: 3 + 0.1 * (w @ a[:, 0] ** 2) - logsumexp(logs(a), 1, w).mean(),
        PENALISED,
    ),
    "pair penalty": (lambda a, w: (nll(a, w, LONG) + pair_energy(a, w)) / 2, PENALISED),
    "truncated": (
        lambda a, w: -jnp.log(table(a) @ w / (w @ norm.cdf(a[:, 0]))).mean(),
        "40 rows, each a function of 2 integrals",
    ),
    "spikes": (lambda a, w: jnp.sum((table(a) @ w - S) ** 2), LINEAR),
    "Fourier": (
        lambda a, w: jnp.sum(abs(jnp.exp(1j * jnp.arange(N)[:, None] * a[:, 0]) @ w - Y) ** 2),
        "40 rows, each a function of 2 integrals",
    ),
    "relu": (network(jax.nn.relu), LINEAR),
    "softplus": (network(jax.nn.softplus), LINEAR),
    "design": (design(lambda F, w: F.T @ (w[:, None] * F)), OUTER),
    "design, diag": (design(lambda F, w: F.T @ jnp.diag(w) @ F), OUTER),
    "design, einsum": (design(lambda F, w: jnp.einsum("n,ni,nj->ij", w, F, F)), OUTER),
    "design, roots": (design(lambda F, w: (A := F.T * jnp.sqrt(w)) @ A.T), OUTER),
    "design, weighted": (design(lambda F, w: (F.T * w * jnp.exp(F[:, 1])) @ F), "16 integrals"),
    "Bayesian design": (bayesian_design, "40 rows, each a function of the integral of a 4 × 4"),
    "variance": (lambda a, w: (w @ a[:, 0]) ** 2 - w @ a[:, 0] ** 2, "of 2 integrals."),
    "lookup": (lambda a, w: w @ jnp.asarray(Y)[(5 + 3 * a[:, 0]).astype(int)], "one integral."),
    # Near misses for the rows.
    "norm": (lambda a, w: jnp.linalg.norm(table(a) @ w - S), f"{NO_ROWS}their sum passes"),
    "centred": (lambda a, w: jnp.var(table(a) @ w - S), f"{NO_ROWS}a sum over them enters"),
    "neighbours": (lambda a, w: jnp.sum(jnp.diff(table(a) @ w) ** 2), f"{NO_ROWS}{LOST} `slice`"),
    "cumulative": (
        lambda a, w: jnp.mean(jnp.cumsum(table(a) @ w) ** 2),
        f"{NO_ROWS}{LOST} `cumsum`",
    ),
    "groups": (
        lambda a, w: -logsumexp(jax.ops.segment_sum(logs(a), GROUP, 5), 1, w).sum(),
        "the logarithms of 5 integrals",
    ),
    "rare branch between rows": (
        lambda a, w: jnp.where((m := table(a) @ w) > 0.3989, m.mean(), m**2).sum(),
        f"{NO_ROWS}a sum over them enters",
    ),
}
"""Each with some words of its account. Atoms lie in the square [−1, 1]²."""

DECLINED = {
    "pair energy": (pair_energy, "a term for each pair"),
    "rare pair branch": (
        lambda a, w: nll(a, w) + jnp.where(w @ a[:, 0] > 0.99, pair_energy(a, w), 0),
        "a term for each pair",
    ),
    "rare branch in the weights": (
        lambda a, w: nll(a, jnp.where(w > 0.99, w**2, w)),
        "the weights pass through `gt`",
    ),
    "rare cond": (
        lambda a, w: jax.lax.cond(w @ a[:, 0] > 0.99, pair_energy, nll, a, w),
        "`cond` works on all the atoms together",
    ),
    "shift left in": (
        lambda a, w: -jnp.log(jnp.exp(logs(a) - logs(a).max(1, keepdims=True)) @ w).mean(),
        "`reduce_max` works on all the atoms together",
    ),
    "shift of other rows": (
        lambda a, w: jnp.mean(
            ((top := logs(a).max(1))[::-1] + jnp.log(jnp.exp(logs(a).T - top).T @ w)) ** 2
        ),
        "`reduce_max` works on all the atoms together",
    ),
    "normalised squares": (lambda a, w: nll(a, w**2 / (w**2).sum()), "linear in the weights"),
    "squared weights": (lambda a, w: nll(a, w**2), "not linear in the weights"),
    "nested": (lambda a, w: w @ (a[:, 0] - w @ a[:, 0]) ** 4, "enters the terms of another"),
    "sorted": (lambda a, w: w[jnp.argsort(a[:, 0])].cumsum() @ a[:, 1], "atoms"),
    "mean over atoms": (lambda a, w: jnp.mean(w * a[:, 0]), "changes with the number of atoms"),
    "frozen weights": (lambda a, w: nll(a, w * w / jax.lax.stop_gradient(w)), "`stop_gradient`"),
}
