"""The constraints that a user writes, and reading them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree, Scalar

from .._domains import Domain, LabelledView, View
from .._functionals import (
    Atoms,
    Binding,
    Expectation,
    Integrand,
    ObjectiveError,
    Weights,
    WorstCase,
    bind,
    offers_smoothing,
)
from .._functionals.composite import RowTerms
from .._functionals.forms import row_mean
from .._functionals.row_mean import RowMean
from .._functionals.sharding import Sharded
from .._inputs import (
    Names,
    UserArray,
    by_name,
    entry_names,
    names_of,
    on_device,
    reals,
    require,
    require_function,
)
from .._inputs.working_precision import methods_in_float64
from .._numerics.lifting import Lifted, lift, reals_of
from .._numerics.sequences import FIXED_SEED
from .._numerics.switch import XpArray, native, xp
from .rows import Constraints


@methods_in_float64
class Moment(eqx.Module):
    """The constraint lower ≤ ∫ g dμ ≤ upper. Equal bounds make an equality.

    Args:
        g: `g(x)` is a number or a vector, for x of shape (d,). With several measures it is a
            dict with such a function for some of them, and their integrals are added.
        lower: one number, or one for each entry of g. By default −∞.
        upper: likewise. By default ∞. If both have labels, it is matched to `lower` by name.
    """

    g: Callable[[Array], UserArray]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    _names: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        g: Callable[[Array], UserArray] | dict[str, Callable[[Array], UserArray]],
        lower: UserArray = None,
        upper: UserArray = None,
    ):
        for part in g.values() if g and isinstance(g, Mapping) else [g]:
            require_function("g", part, "g(x)")
        if lower is None and upper is None:
            raise ValueError("A Moment needs a bound. Give lower, upper or both.")
        self._names = entry_names(lower) or entry_names(upper)
        upper = by_name("upper", upper, self._names, "lower")
        lower, upper = _bound("lower", lower, -np.inf), _bound("upper", upper, np.inf)
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            raise ValueError(
                f"lower has {lower.size} entries and upper has {upper.size}. Match them."
            )
        require("upper", upper, upper >= lower, "be at least lower", "Swap the bounds.")
        self.g = g  # pyright: ignore[reportAttributeAccessIssue]
        self.lower, self.upper = on_device(lower), on_device(upper)


def _entries(g: Callable[[PyTree], UserArray], x: PyTree) -> Float[Array, " k"]:
    """A list may mix numbers with arrays, as `[1, x]` does."""
    parts = values if isinstance(values := g(x), list | tuple) else [values]
    return jnp.concatenate([jnp.asarray(part, float).ravel() for part in parts])


def moment_values(moment: Moment, x: Float[Array, " d"]) -> Float[Array, " k"]:
    values = _entries(moment.g, x)
    if not {moment.lower.size, moment.upper.size} <= {1, values.size}:
        raise ValueError(
            f"g(x) has {values.size} entries, but its bounds have "
            f"{max(moment.lower.size, moment.upper.size)}. Give one bound, or one for each."
        )
    return values


@methods_in_float64
class Constraint(eqx.Module):
    """The constraint `functional(atoms, weights)` ≤ upper.

    Args:
        functional: written as an objective is, and convex. It may be a ready model.
        upper: a number. To keep a concave functional above a level, negate both.
    """

    functional: Callable[..., Any]
    upper: Scalar

    def __init__(self, functional: Callable[..., Any], upper: UserArray):
        if isinstance(functional, Expectation | WorstCase | Sharded):
            raise TypeError(
                f"A Constraint cannot hold a {type(functional).__name__}. Give it a function of "
                "(atoms, weights): a mean over fixed draws, or one Constraint for each case."
            )
        require_function("functional", functional, "functional(atoms, weights)")
        upper = reals("upper", upper, "Correct it, or leave the constraint out.")
        if upper.size != 1:
            raise ValueError(
                f"upper must be one number, not {upper.size}. Write a Constraint for each."
            )
        self.functional, self.upper = functional, on_device(upper.reshape(()))


def _bound(name: str, value: UserArray, absent: float) -> Float[Array, " k"]:
    if isinstance(value, Mapping):
        raise TypeError(f"{name} is a dict. Have g return a list, and give a list in that order.")
    bound = xp.asarray(absent if value is None else value, float).ravel()
    usable = xp.isfinite(bound) | (bound == absent)
    require(name, bound, usable, f"be finite or {absent}", "Correct it, or leave it out.")
    return bound


def _require_order(name: str, labels: Names, columns: Names) -> None:
    """g sees only positions, so it may follow either order."""
    shared = [x for x in labels if x in columns]
    in_order = [x for x in columns if x in labels]
    if len(shared) == len(labels) and shared != in_order:
        raise ValueError(
            f"The bounds of {name} are labelled {list(labels)}, but the coordinates are "
            f"{list(columns)}, and the entries of g(x) could be in either order. Reorder the "
            f"bounds, as in bounds[{in_order}], or pair them by position with .to_numpy()."
        )


def _all_values(moments: tuple[Moment, ...], x: Float[Array, " d"]) -> Float[Array, " m"]:
    return jnp.concatenate([moment_values(moment, x) for moment in moments])


def _total(moments: tuple[Moment, ...], atoms: Atoms, weights: Weights) -> Scalar:
    return jnp.sum(weights @ jax.vmap(Partial(_all_values, moments))(atoms))


def blaming(name: str, error: ObjectiveError) -> ObjectiveError:
    """The same error, said of `name` and not of the objective."""
    return ObjectiveError(str(error).replace("The objective", name).replace("the objective", name))


def _bound_to(name: str, function: Callable[..., Any], domain: Domain, view: View) -> Binding:
    try:
        return bind(function, (), view, FIXED_SEED, domain)
    except ObjectiveError as error:
        raise blaming(name, error) from error


class _Moments(NamedTuple):
    """Every `Moment`, as one vector-valued g."""

    each: tuple[Moment, ...] = ()
    sizes: tuple[int, ...] = ()
    """How many entries of g each has."""
    g: Lifted | None = None
    terms: RowMean | None = None
    """As for `Constraints`."""
    may_jump: bool = False


def _read_moments(given: dict[int, Moment], domain: Domain, columns: Names) -> _Moments:
    """The keys are their places in the user's list."""
    if not given:
        return _Moments()
    for i, moment in given.items():
        _require_order(f"constraints[{i}]", moment._names, columns or names_of(domain))
    total = Partial(_total, tuple(given.values()))
    binding = _bound_to("A constraint's g", total, domain, View(domain.dim))
    (moments,), point = binding.objective.args, reals_of(domain.dim)
    g = lift(Partial(_all_values, moments), point)
    sizes = [g.result.size]
    if len(moments) > 1:
        sizes = [jax.eval_shape(lambda x, m=m: moment_values(m, x), point).size for m in moments]
    weighted = RowTerms(lambda x, _: g(x), jnp.dot, False, False)
    terms = row_mean(lambda _: weighted, (), domain.dim, np.zeros((1, g.result.size)), domain)
    return _Moments(moments, tuple(sizes), g, terms, binding.traits.may_jump)


def _read_functionals(
    given: dict[int, Constraint], domain: Domain, view: View
) -> dict[str, Binding]:
    named = {f"constraints[{i}].functional": c.functional for i, c in given.items()}
    bindings = {name: _bound_to(name, f, domain, view) for name, f in named.items()}
    if any(isinstance(binding.objective, WorstCase) for binding in bindings.values()):
        raise TypeError("A Constraint cannot hold a minimax design. Write one for each case.")
    return bindings


def _for_each_row(bounds: list[XpArray], sizes: list[int]) -> Float[Array, " m"]:
    return xp.concatenate([*map(xp.broadcast_to, native(bounds), sizes)])


def _on_atoms(constraint: Moment | Constraint, view: View) -> Moment | Constraint:
    if isinstance(constraint, Constraint):
        return constraint
    if view.changes_nothing and callable(constraint.g):
        return constraint
    g = constraint.g
    flat = (
        {k: Partial(_entries, g[k]) for k in g} if isinstance(g, Mapping) else Partial(_entries, g)
    )
    return eqx.tree_at(lambda c: c.g, constraint, Integrand(flat, view))


def _totals(view: View) -> list[Moment]:
    """That each of several measures has mass one. It follows for the last."""
    if not isinstance(view, LabelledView) or (count := len(view.of)) == 1:
        return []
    return [Moment(lambda x: count * x[-count:-1], 1, 1)]


def own_rows(view: View) -> slice:
    """Of the rows in the order given, those that the user wrote."""
    return slice((1 - len(view.of) or None) if isinstance(view, LabelledView) else None)


def read_constraints(
    constraints: Moment | Constraint | Sequence[Moment | Constraint],
    domain: Domain,
    view: View,
    columns: Names = (),
) -> tuple[Constraints | None, dict[str, Binding]]:
    """Also returns each `Constraint`'s functional by name, to be checked."""
    given = (constraints,) if isinstance(constraints, Moment | Constraint) else constraints
    if not (
        isinstance(given, list | tuple) and all(isinstance(c, Moment | Constraint) for c in given)
    ):
        raise TypeError(
            f"constraints must be a list of fw.Moment or fw.Constraint, not {constraints!r:.80}."
        )
    num_given, given = len(given), [*(_on_atoms(c, view) for c in given), *_totals(view)]
    if not given:
        return None, {}
    linear = {i: c for i, c in enumerate(given) if isinstance(c, Moment)}
    others = {i: c for i, c in enumerate(given) if isinstance(c, Constraint)}
    moments, bindings = (
        _read_moments(linear, domain, columns),
        _read_functionals(others, domain, view),
    )
    sizes = [*moments.sizes] + [1] * len(others)
    owners = np.repeat([*linear, *others], sizes)
    found = Constraints(
        moments.g,
        moments.terms,
        functionals=tuple(binding.functional for binding in bindings.values()),
        kinked=tuple(
            b.objective if offers_smoothing(b.objective) else None for b in bindings.values()
        ),
        lower=_for_each_row([m.lower for m in moments.each] + [-np.inf] * len(others), sizes),
        upper=_for_each_row([c.upper for c in (*moments.each, *others.values())], sizes),
        ranges=xp.zeros(len(owners)),
        owners=tuple(owners.tolist()),
        num_given=num_given,
        may_jump=moments.may_jump or any(b.traits.may_jump for b in bindings.values()),
    )
    return found, bindings
