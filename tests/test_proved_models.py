"""`minimize(prove=True)` on the ready mixtures and designs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, log_ndtr

import fwprob as fw
from fwprob.objectives import (
    BinomialMixture,
    GaussianMixture,
    Mixture,
    NormalScaleMixture,
    OptimalDesign,
    PoissonMixture,
)

from .problems import cube, quadratic

RNG = np.random.default_rng(0)
Y, COUNTS = 1.5 * RNG.normal(size=(20, 3)), RNG.poisson(3, 20)
COV = np.eye(3) + 0.3
GAPS = np.where(np.eye(20, 2, dtype=bool), np.nan, Y[:, :2])


def gamma_shape(x, y):
    return (x[0] - 1) * jnp.log(y) - y - gammaln(x[0])


def logistic(x, theta):
    return jax.nn.sigmoid(theta[0] + theta[1] * x)


def two_decays(x, theta):
    return jnp.exp(-theta * x)


QUICK = {
    "binomial": (BinomialMixture(COUNTS, 12), None),
    "plane": (GaussianMixture(Y[:, :2], cov=COV[:2, :2]), None),
    "gamma shape": (Mixture(gamma_shape, 1.0 + COUNTS), fw.Box(0.5, 12)),
    "probit": (Mixture(lambda x, y: log_ndtr(y * x[0] - 1), Y[:, 0]), fw.Box(-3, 3)),
    "c": (OptimalDesign(quadratic, "c", c=RNG.normal(size=10)), cube(3)),
    "covariance": (
        OptimalDesign.nonlinear(two_decays, [1, 2], family=lambda m: jnp.outer(m, m) + np.eye(2)),
        fw.Box(0, 4),
    ),
}
LONG = {
    "poisson": (PoissonMixture(COUNTS, 1 + Y[:, 0] ** 2), None),
    "scales": (NormalScaleMixture(Y[:, 0] ** 3), None),
    "gaps": (GaussianMixture(GAPS, nan_policy="omit"), None),
    "space": (GaussianMixture(Y), None),
    "space, correlated": (GaussianMixture(Y, cov=COV), None),
    "logistic": (OptimalDesign.nonlinear(logistic, [[0, 1], [1, 2]], family="binomial"), cube(1)),
    **{name: (OptimalDesign(quadratic, name), cube(3)) for name in "DAE"},
    "I": (OptimalDesign(quadratic, "I", region=cube(3)), cube(3)),
    "L": (OptimalDesign(quadratic, "L", L=np.diag(np.arange(10))), cube(3)),
    "Ds": (OptimalDesign(quadratic, "Ds", subset=range(4, 10)), cube(3)),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in LONG)])
def test_the_bound_meets_the_tolerance_and_holds_at_sampled_points(name):
    model, domain = (QUICK | LONG)[name]
    domain = domain or model.domain()
    sol = fw.minimize(model, domain, prove=True)
    assert sol.converged and sol.gap <= sol.gap_bound <= sol.tol < 1e-4
    if getattr(model, "criterion", "D") in ("D", "A"):  # The others' gaps are a smoothed h's.
        h = fw.influence(model, sol.measure)(domain.sample(jax.random.key(0), 1000))
        assert -h.min() <= sol.gap_bound


@pytest.mark.slow
def test_an_h_that_vanishes_on_whole_planes_is_proved_to_a_wider_tolerance():
    model = OptimalDesign(quadratic, "c", c=quadratic(jnp.array([0, 0, 3.0])))
    sol = fw.minimize(model, cube(3), prove=True, tol=0.01)
    # Extrapolating to 3 has the variance T₂(3)², for Chebyshev's polynomial.
    assert sol.converged and abs(sol.value - 17**2) <= sol.gap_bound <= 0.01
