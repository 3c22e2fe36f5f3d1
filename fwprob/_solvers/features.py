"""The one place where what a user has asked for becomes the values that a state holds."""

from .._approximations import Cases, ParameterSearch, RestingWeight, Sampling, Smoothing
from .._approximations.sample_sizes import first_size
from .._densities import BatchSampling, Densities, Quadrature
from .._functionals.draws import for_restarting
from .._measure import Measure, trimmed
from .._numerics.sequences import Seed
from .._numerics.switch import native
from .._problem import Feature, Problem
from .._state import Approximation, Duals, Plan, State, WeightSet, blank_state
from .._weights import ConstrainedMass, ConstrainedWeights, FreeMass, SimplexWeights


def with_features(
    problem: Problem,
    plan: Plan,
    init: Measure | None,
    seed: Seed,
    case: Approximation | None = None,
) -> State:
    """A blank state. Given a `case`, it is for that alone of a worst case's."""
    features, density, sampling = problem.features, problem.density, None
    if Feature.EXPECTATION in features:
        if init is not None:
            given = trimmed(init.atoms, init.weights)
            seed = for_restarting(seed, *native((given.atoms, given.weights)))
        kind = Sampling if density is None else BatchSampling
        sampling = kind.first(problem, seed, first_size(plan.samples, problem))
    cases = Cases.first(problem) if Feature.WORST_CASE in features and case is None else None
    # Smoothing replaces the functional, which the others then alter. Each sees the earlier ones'
    # terms of the gap, and fresh draws come last, since they change what the others have read.
    parts: list[Approximation | None] = [
        Smoothing.for_problem(problem),
        density and Quadrature.first(problem, density),
        case or cases,
        problem.params and ParameterSearch.first(native(problem.params.flat)),
        RestingWeight() if Feature.SEVERAL in features else None,
        sampling,
    ]
    duals = Duals.first(1 if cases is None else len(cases.points), len(problem.constraints))
    measure, present = init or problem.start.measure, tuple(filter(None, parts))
    return blank_state(measure, seed, _weight_set(problem, duals), present, duals)


def _weight_set(problem: Problem, duals: Duals) -> WeightSet:
    if problem.density is not None:
        return Densities.allowed_by(problem.density)
    has_duals = problem.constraints or len(duals.shares) > 1
    if Feature.MASS in problem.features:
        return (ConstrainedMass if has_duals else FreeMass)(problem.mass)
    return ConstrainedWeights() if has_duals else SimplexWeights()
