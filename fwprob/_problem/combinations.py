"""The pairs of features that cannot be used together, each with its reason and its cure."""

import enum
import itertools
from collections.abc import Iterable


class Feature(enum.Enum):
    """Each is named as a message names it."""

    SEVERAL = "several measures"
    CONSTRAINTS = "constraints"
    WORST_CASE = "a WorstCase"
    REGRET = "a regret"
    EXPECTATION = "an Expectation"
    PARAMS = "params"
    DENSITY = "a Density"
    MASS = "mass"
    FRANK_WOLFE = "FrankWolfe"
    PARTICLES = "Particles"
    OWN_SOLVER = "a solver of your own"
    PROOF = "prove"
    TRACE = "jax.jit or jax.vmap"
    DERIVATIVE = "jax.grad"


class Refusal(ValueError):
    """A mistake in the call, which a solve raises however late it comes to light."""


_ONE_POINT = (
    "Steps towards one point cannot keep constraints to within rounding, or balance the cases of a "
    "WorstCase. Use fw.FullyCorrective()."
)
_FLOW = (
    "A flow of particles cannot keep constraints to within rounding, or balance the cases of a "
    "WorstCase. Use fw.FullyCorrective()."
)
_OWN_RECURSION = (
    "A Density cannot be used with solver. It has a recursion of its own, so leave solver out."
)
_ADAPTIVE = (
    "A Density refines its quadrature as it goes, so it cannot be found under jax.jit, jax.vmap or "
    "jax.grad. Call minimize directly."
)

_REFUSALS = {
    (Feature.CONSTRAINTS, Feature.FRANK_WOLFE): _ONE_POINT,
    (Feature.WORST_CASE, Feature.FRANK_WOLFE): _ONE_POINT,
    (Feature.CONSTRAINTS, Feature.PARTICLES): _FLOW,
    (Feature.WORST_CASE, Feature.PARTICLES): _FLOW,
    (Feature.REGRET, Feature.PARAMS): (
        "A regret's least values would change with params. Pass them through args."
    ),
    (Feature.REGRET, Feature.TRACE): (
        "A regret or a standardised design needs solves of its own, so it cannot be found under "
        "jax.jit or jax.vmap. Call minimize directly."
    ),
    (Feature.EXPECTATION, Feature.PROOF): (
        "A sampled gap cannot be proved. Use its standard error, gap_stderr."
    ),
    (Feature.DENSITY, Feature.FRANK_WOLFE): _OWN_RECURSION,
    (Feature.DENSITY, Feature.PARTICLES): _OWN_RECURSION,
    (Feature.DENSITY, Feature.OWN_SOLVER): _OWN_RECURSION,
    (Feature.DENSITY, Feature.PROOF): (
        "A Density cannot be used with prove. The error of its quadrature is an estimate, so leave "
        "prove out."
    ),
    (Feature.DENSITY, Feature.TRACE): _ADAPTIVE,
    (Feature.DENSITY, Feature.DERIVATIVE): _ADAPTIVE,
    (Feature.PROOF, Feature.TRACE): "prove cannot be used under jax.jit or jax.vmap. Leave it out.",
    (Feature.MASS, Feature.DENSITY): (
        "mass cannot be used with a Density, which integrates to one. Multiply the weights by the "
        "mass inside the objective, as one of its params."
    ),
}

_SEVERAL_CURES = {
    Feature.DENSITY: "Solve for one at a time, with the others held in args.",
    Feature.MASS: (
        "Each is a probability measure, without signs. Multiply its weights by its mass inside the "
        "objective, as one of the params."
    ),
    Feature.FRANK_WOLFE: "Only fw.FullyCorrective() keeps the mass of each, so use that.",
    Feature.PARTICLES: "Only fw.FullyCorrective() keeps the mass of each, so use that.",
}
_REFUSALS |= {
    (Feature.SEVERAL, other): f"Several measures cannot be used with {other.value}. {cure}"
    for other, cure in _SEVERAL_CURES.items()
}


def present(**given: object) -> set[Feature]:
    """The features whose keyword is true, as in `present(proof=prove)`."""
    return {Feature[name.upper()] for name, is_given in given.items() if is_given}


def require_compatible(features: Iterable[Feature]) -> None:
    for pair in itertools.permutations(sorted(features, key=list(Feature).index), 2):
        if pair in _REFUSALS:
            raise Refusal(_REFUSALS[pair])
