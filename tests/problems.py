"""Objectives and data that several test files share, and NumPy truths about them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import fwprob as fw
from benchmarks.data import three_spikes as simulate_spikes
from benchmarks.races import quadratic as quadratic

LINE = fw.Box(-5.0, 15.0)
THREE_SPIKES_OPTIMUM = 2.2968919342


def three_spikes(size=1500, seed=0):
    return simulate_spikes(size, seed)


def nll(atoms, weights, y, scale=1.0):
    return -jnp.mean(jnp.log(norm.pdf(y[:, None], atoms[:, 0], scale) @ weights))


def nll_log_weights(atoms, weights, y, scale=1.0):
    return -jnp.mean(logsumexp(norm.logpdf(y[:, None], atoms[:, 0], scale) + jnp.log(weights), 1))


def nll_scaled_sum(atoms, weights, y, scale=1.0):
    return -jnp.mean(logsumexp(norm.logpdf(y[:, None], atoms[:, 0], scale), 1, b=weights))


LIKELIHOODS = [nll, nll_log_weights, nll_scaled_sum]


def mixture_h(y, measure, points, scale=1.0):
    """The closed form 1 − mean_i p(y_i | x) / p(y_i), in float64."""
    y, points = np.asarray(y, float), np.asarray(points, float)
    atoms, weights = np.asarray(measure.atoms, float)[:, 0], np.asarray(measure.weights, float)
    marginal = scipy.special.logsumexp(-0.5 * ((y[:, None] - atoms) / scale) ** 2, 1, b=weights)
    chunks = np.array_split(points, 1 + len(points) // 2000)
    ratios = (np.exp(-0.5 * ((y - x[:, None]) / scale) ** 2 - marginal).mean(1) for x in chunks)
    return 1 - np.concatenate(list(ratios))


def scanned_gap(y, measure, lower, upper, scale=1.0):
    """−min h on a grid of 40 points to a standard deviation, refined around each local minimum."""
    grid = np.linspace(lower, upper, int(40 * (upper - lower) / scale) + 3)
    h = mixture_h(y, measure, grid, scale)
    padded = np.pad(h, 1, constant_values=np.inf)
    wells = grid[(h < padded[:-2]) & (h <= padded[2:]) & (h < h.min() + 0.01 * (1 + abs(h.min())))]
    width = grid[1] - grid[0]
    for _ in range(5):
        around = np.clip(wells[:, None] + np.linspace(-width, width, 21), lower, upper)
        h = mixture_h(y, measure, around.ravel(), scale).reshape(around.shape)
        wells, width = around[np.arange(len(wells)), h.argmin(1)], width / 10
    return max(-h.min(), 0.0)


def literal_h(objective, measure, x, *args):
    """The definition: one forward derivative along (1 − t) μ + t δₓ, just right of zero."""
    atoms = jnp.vstack([measure.atoms, jnp.asarray(x)[None]])

    def along(t):
        return objective(atoms, jnp.append((1 - t) * measure.weights, t), *args)

    return jax.jvp(along, (1e-100,), (1.0,))[1]


def random_measure(domain, seed, size=7):
    weights = np.random.default_rng(seed).dirichlet(np.ones(size))
    return fw.Measure(domain.sample(jax.random.key(seed), size), weights)


@contextlib.contextmanager
def counting_compilations():
    events = []

    def listen(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def cube(dim):
    return fw.Box(-np.ones(dim), np.ones(dim))


def taylor_model(enclosure, t):
    """An enclosure's model at the points t of its boxes, each scaled to [−1, 1]²."""
    x, y = (t[..., k].reshape(*t.shape[:2], *[1] * (enclosure.center.ndim - 1)) for k in range(2))
    terms = x, y, 2 * x**2 - 1, x * y, 2 * y**2 - 1
    return enclosure.center + sum(s * u for s, u in zip(enclosure.slopes, terms, strict=True))


THEOPHYLLINE_BOX = fw.Box([0.3, 0.02, 0.2], [10, 0.2, 0.9])


def one_compartment(x, dose, time):
    """The concentration after an oral dose, given the rates in and out and the volume."""
    ka, ke, volume = x
    return dose * ka / (volume * (ka - ke)) * (jnp.exp(-ke * time) - jnp.exp(-ka * time))
