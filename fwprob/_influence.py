"""The influence function, for users."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from ._domains import SignedView, View
from ._functionals import Derivatives, Expectation, Influence, WorstCase, bind
from ._functionals.draws import first_draws, for_judging, sample_size
from ._functionals.sharding import on_own_mesh, own_mesh
from ._functionals.structure import with_structure
from ._inputs import UserArray, as_key, coordinate_names, on_device, real_dtype
from ._inputs.working_precision import in_float64, with_device_arrays
from ._measure import Measure, named_coordinates, require_measure, require_no_signs
from ._numerics.sequences import seed_of
from ._numerics.settings import solver_settings
from ._numerics.switch import native
from ._problem import present, require_compatible
from ._problem.linearization import InAddedMass, at_users_points
from ._problem.mass import Mass, allowed_by
from ._problem.passed import agrees
from ._problem.problem import LINEARIZED_DRAWS, NO_INFLUENCE

_H = Influence | InAddedMass


class InfluenceFunction:
    """h at one measure. A plain class, which `jax.jit` can hash."""

    def __init__(self, linearise: Callable[[], _H], view: View, objective: object):
        self._linearise, self._view, self._objective = linearise, view, objective
        self._own, self._dtype = linearise(), real_dtype()

    @property
    def _h(self) -> _H:
        """A trace may have another precision than the call that made this."""
        return self._own if real_dtype() == self._dtype else self._linearise()

    @in_float64
    def __call__(self, points: UserArray) -> Float[Array, " m"]:
        with own_mesh(self._objective):
            return on_device(self._h(self._view.probes("points", points)))

    @in_float64
    def with_slope(self, points: UserArray) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        with own_mesh(self._objective):
            return at_users_points(self._h.with_slope, self._view, points)


@in_float64
@on_own_mesh
def influence(
    objective: Callable[..., Any] | Expectation,
    measure: Measure | Mapping[str, Measure],
    *,
    args: tuple[Any, ...] = (),
    key: PRNGKeyArray | None = None,
    num_samples: int = LINEARIZED_DRAWS,
    mass: UserArray = None,
    signed: bool | None = None,
) -> PyTree:
    """The influence function h(x) = d/dt J((1 − t) μ + t δₓ) at t = 0⁺.

    For an `Expectation` it is the mean over `num_samples` draws, which `key` fixes. With any
    other `mass` than 1, it is g(x) = d/dt J(μ + t δₓ), for a measure of any mass. With `signed`,
    the mass that is added is still positive.

    Returns:
        A function from points of shape (m, d), or (m,) for d = 1, to values of shape (m,).
        It can be jitted and differentiated. Its `with_slope(points)` gives h and ∇h together.
        For a dict of measures, a dict of such functions, each with the other measures held.
    """
    mass, signed = allowed_by(objective, mass, signed)
    is_law = mass == Mass()
    if isinstance(measure, Mapping):
        require_compatible(present(several=True, mass=not is_law))
        options: dict[str, Any] = {"args": args, "key": key, "num_samples": num_samples}
        return {
            name: influence(with_the_others_held(objective, measure, name), own, **options)
            for name, own in measure.items()
        }
    dim = (rows := require_measure("measure", measure, any_mass=not is_law)).atoms.shape[1]
    view = View(dim, coordinate_names(dim, objective, rows), named_coordinates(rows))
    if signed:
        view = SignedView(dim + 1, of=view)
        rows = view.inner("measure", rows)
    require_no_signs("measure", rows)
    num_samples = sample_size("num_samples", num_samples)
    with solver_settings():
        seed = for_judging(seed_of(as_key(key)))
    if isinstance(objective, WorstCase) or getattr(objective, "over", None) is not None:
        raise TypeError(NO_INFLUENCE)

    @solver_settings()
    def linearise() -> _H:
        binding, mu = bind(objective, args, view, seed), with_device_arrays(rows)
        found = with_structure(binding, is_law)
        is_right = found.plain is None or agrees(found.plain, found.functional, mu.atoms)
        functional: Any = (found if is_right else binding).functional
        if isinstance(objective, Expectation):
            functional = dataclasses.replace(functional, sample=first_draws(seed, num_samples))
        at = native((mu.atoms, mu.weights))
        h = Derivatives(functional).influence(*at)[1] if is_law else InAddedMass(functional, *at)
        h.trace()
        return h

    return InfluenceFunction(linearise, view, objective)


def with_the_others_held(objective: PyTree, measures: Mapping[str, Measure], name: str) -> PyTree:
    if isinstance(objective, WorstCase):
        raise TypeError(NO_INFLUENCE)
    if isinstance(objective, Expectation):
        return Expectation(with_the_others_held(objective.loss, measures, name), objective.sample)
    held = {key: with_device_arrays(mu) for key, mu in measures.items()}

    def of_one(own_atoms: PyTree, own_weights: Float[Array, " n"], *args: PyTree) -> Scalar:
        atoms = {key: mu.atoms for key, mu in held.items()} | {name: own_atoms}
        weights = {key: mu.weights for key, mu in held.items()} | {name: own_weights}
        return objective(atoms, weights, *args)

    return of_one
