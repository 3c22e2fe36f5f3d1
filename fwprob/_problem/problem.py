"""An objective, its arguments and its domain, bound once and checked."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._domains import Domain, DomainLike, LabelledView, Space, as_domain, as_space
from .._domains.window import infinite_ends
from .._functionals import (
    Binding,
    Expectation,
    Functional,
    ObjectiveError,
    WorstCase,
    bind,
    functional_of,
    opened,
    read_parameters,
)
from .._functionals.draws import MOST_DRAWS, first_draws, for_judging, sample_size
from .._functionals.sampled import Sampled
from .._functionals.sharding import own_mesh
from .._functionals.structure import with_structure, without_structure
from .._inputs import (
    UserArray,
    as_key,
    coordinate_names,
    is_traced,
    on_device,
    real_dtype,
    require_one_order,
)
from .._inputs.working_precision import for_the_caller, working_precision
from .._measure import Measure, in_order, require_no_signs, unchecked
from .._numerics.device import beside
from .._numerics.kernels import Compiled
from .._numerics.memory import require_room_for_atoms, require_room_for_points
from .._numerics.precision import eps
from .._numerics.sequences import FIXED_SEED, Seed, seed_of
from .._numerics.settings import solver_settings
from .._numerics.switch import XpScalar, eager_unless_traced, native, xp
from .arrangement import Arrangement
from .checks import check_reads_weights
from .combinations import Feature, Refusal, present, require_compatible
from .constraints import Constraint, Moment, read_constraints
from .density import Density
from .horizon import NEEDS_FINITE_ENDS, Horizon, with_horizon
from .lengths import in_unit_window
from .linearization import Linearization, centred, in_added_mass
from .mass import Mass, allowed_by, of_shares
from .passed import is_known_sound, passes, program_of
from .rows import Constraints
from .start import Start, StartSearch

T = TypeVar("T")
Objective = Callable[..., Any] | Expectation | WorstCase

LINEARIZED_DRAWS = 10_000
"""Of an `Expectation`, for an h outside a solve. It is then right to about 1% of its scatter."""
NO_INFLUENCE = (
    "A worst case has no influence function of its own. Take that of the objective's mean "
    "over sol.adversary: for a design, OptimalDesign.nonlinear(mean, sol.adversary)."
)
_STATIC = "dtype", "traits", "coordinate_labels", "view", "density", "mass", "account"
_UNFLATTENED = "_memo", "_definition"
_DISAGREES = "the form that its program suggests gave another value"
_OFF_THE_DOMAIN = 1e-6
"""Of its size. A given atom within this of the domain was meant to be on it."""


class _Definition(NamedTuple):
    """What a problem was made from, but for its `args`."""

    objective: Objective
    domain: DomainLike
    params: PyTree
    key: PRNGKeyArray | None
    constraints: Sequence[Moment | Constraint]
    max_atoms: int | None
    places: Float[Array, "m d"] | None = None
    """Which the window on any infinite ends must take in."""


@jax.tree_util.register_pytree_node_class
class Problem:
    """What a solver's `init` and `step` work on. Constructing one checks the objective.

    The arguments are those of `minimize`. `max_atoms` bounds the size of the default start. A
    problem keeps its `objective`, `args` and `domain` as they are when it is constructed.
    """

    functional: Functional
    start: Start
    horizon: Horizon | None
    """If the domain has an infinite end."""

    def __init__(
        self,
        objective: Objective,
        domain: Space,
        *,
        args: tuple[Any, ...] = (),
        params: PyTree = None,
        tol: float | None = None,
        key: PRNGKeyArray | None = None,
        constraints: Sequence[Moment | Constraint] = (),
        max_samples: int | None = None,
        max_atoms: int | None = None,
        density: Density | None = None,
        mass: UserArray = None,
        signed: bool | None = None,
        dtype: DTypeLike | None = None,
    ):
        if not (tol is None or is_traced(tol) or _is_tolerance(tol)):
            raise ValueError(f"tol must be a finite number ≥ 0, or None, but it is {tol!r}.")
        if not (density is None or isinstance(density, Density)):
            raise TypeError(
                "density must be a fw.Density, such as fw.Density(entropy=0.1), "
                f"not {density!r:.80}."
            )
        require_room_for_atoms(max_atoms or 0)
        budget = MOST_DRAWS if max_samples is None else sample_size("max_samples", max_samples)
        self.max_samples, self.density = np.int32(budget), density
        mass, signed = allowed_by(objective, mass, signed)
        require_compatible(present(several=isinstance(domain, Mapping), mass=signed))
        space = as_space(domain, signed)
        self._definition = _Definition(objective, space, params, key, constraints, max_atoms)
        with self._constructing(args, tol, dtype):
            self.dtype, self.mass = real_dtype(), mass
            self.tol: XpScalar | None = None if tol is None else native(1.0 * tol)
            self._pose(args, checked=None)

    def with_args(self, *args: Any) -> "Problem":
        """The same problem with other `args`.

        If they leave the objective's program as it was, its derivatives are not checked again.
        """
        if not hasattr(self, "_definition"):
            raise ValueError(
                "This problem has been passed through a JAX transformation, which keeps only its "
                "arrays. Call with_args on the original, or close over that."
            )
        if len(args) != len(self._args) - (self.params is not None):
            raise TypeError(
                f"with_args got {len(args)} arguments, which is not as many as the problem's args. "
                "If a model holds its own data, make a new model and a new Problem."
            )
        problem = self.replace()
        with self._constructing(args, self.tol, self.dtype):
            problem._pose(args, checked=program_of(self.functional))
        return problem

    def taking_in(self, places: Float[Array, "m d"]) -> "Problem":
        """The same problem, with these points too in the window on its infinite ends."""
        known = self._definition.places
        places = places if known is None else xp.vstack([known, places])
        wider = self.replace(_definition=self._definition._replace(places=places))
        return wider.with_args(*self._args[self.params is not None :])

    def linearize(self, measure: Measure) -> Linearization:
        """J's `value` at any measure on the domain, with `influence(points)` and `slope(points)`.

        They are those of the objective alone, at the start of any `params`, and for an
        `Expectation` on 10,000 fixed draws. With `mass`, the influence is the derivative of J in
        added mass. Other measures of a like size compile nothing more.
        """
        if self.over is not None:
            raise TypeError(NO_INFLUENCE)
        if Feature.SEVERAL in self.features:
            raise TypeError("Each of several measures has its own h. Get them from fw.influence.")
        with working_precision(self.dtype), own_mesh(self.objective), solver_settings():
            J, mu = self.functional, self.admit("measure", self.inner("measure", measure))
            if isinstance(J, Sampled):
                draws = first_draws(for_judging(FIXED_SEED), LINEARIZED_DRAWS)
                J = dataclasses.replace(J, sample=draws)
            value, h = (centred if self.mass == Mass() else in_added_mass)(J, mu)
            value = on_device(value)
        view = self.view
        if view.changes_nothing:
            view = dataclasses.replace(view, labels=self.coordinate_labels)
        return Linearization(for_the_caller(value), h, view, self.objective, self.dtype)

    @contextlib.contextmanager
    def _constructing(
        self, args: tuple[Any, ...], tol: XpScalar | None, dtype: DTypeLike | None
    ) -> Iterator[None]:
        with (
            working_precision(dtype),
            beside((self._definition[:2], args)),
            eager_unless_traced((self._definition, args, tol)),
            solver_settings(),
        ):
            yield

    def _pose(self, args: tuple[Any, ...], checked: Hashable) -> None:
        """Bind the objective, check it, and choose a start."""
        objective, domain, params, key, constraints, max_atoms, _ = self._definition
        domain, seed, self._memo = as_domain(domain), seed_of(as_key(key)), {}
        require_room_for_points(domain.dim)
        self.view = domain.view
        labels = self.coordinate_labels = coordinate_names(domain.dim, domain, objective)
        columns = getattr(objective, "column_labels", ())
        require_one_order("args", args, {"the domain": labels, "the data": columns})
        self.params = None if params is None else read_parameters(params)
        domain, self.horizon = self._framed(domain, args, seed)

        binding = bind(objective, args, self.view, seed, domain, self.params)
        if self.density is None:  # With one, its penalty may be all that matters.
            check_reads_weights(binding)
        self.objective, self.args = binding.objective, opened(binding.args)
        self._args = binding.args
        self.over = self.objective.over.frozen() if isinstance(self.objective, WorstCase) else None
        found, others = read_constraints(constraints, domain := domain.frozen(), self.view, labels)
        self.constraints = found or Constraints.none()
        require_compatible(self.features)

        def started(binding: Binding) -> tuple[Arrangement, StartSearch]:
            rows = Arrangement.of(binding, domain, seed)
            J = self.functional = rows.functional
            is_sound = (checked is not None and checked == program_of(J)) or is_known_sound(J)
            search = StartSearch(domain, rows.hints, seed, max_atoms, is_sound)
            J = J if self.mass == Mass() else of_shares(J, self.mass.first)
            search, self.start = search.run(binding, J, others)
            return rows, search

        rows, search = started(with_structure(binding, self.mass == Mass()))
        if not passes(rows.binding.plain, self.functional, self.start.measure):
            rows, search = started(without_structure(binding, _DISAGREES))
        binding, self.domain, self.account = rows.binding, search.domain, rows.binding.account
        self.constraints = self.constraints.with_ranges(self.domain)
        may_jump = binding.traits.may_jump or self.constraints.may_jump
        self.traits = binding.traits._replace(may_jump=may_jump)
        atoms, weights = self.start.measure.atoms, self.start.measure.weights
        balanced = unchecked(atoms, self.view.balanced(atoms, weights))
        self.start = self.start._replace(measure=balanced)
        self.hints = rows.all_hints(search.hints, self.domain, self.start.measure)

    def _framed(
        self, domain: Domain, args: tuple[Any, ...], seed: Seed
    ) -> tuple[Domain, Horizon | None]:
        """With lengths for any infinite ends, which an objective needs in order to be prepared."""
        if not infinite_ends(domain).any():
            return domain, None
        if self.density is not None:
            reason = "it is taken relative to the uniform law"
            raise Refusal(NEEDS_FINITE_ENDS.format("A Density", reason))
        given, domain = self._definition, domain.frozen()
        binding = bind(given.objective, args, self.view, seed, None, self.params)
        check_reads_weights(binding)
        small = in_unit_window(domain)
        held = read_constraints(given.constraints, small, self.view, self.coordinate_labels)[0]
        J = with_structure(binding, self.mass == Mass()).functional
        J = J if self.mass == Mass() else of_shares(J, self.mass.first)
        return with_horizon(
            domain, binding, J, held or Constraints.none(), self.mass != Mass(), given.places
        )

    @property
    def features(self) -> set[Feature]:
        return present(
            several=isinstance(self.view, LabelledView),
            constraints=self.constraints,
            worst_case=self.over is not None,
            regret=self.over is not None and self.objective.regret,
            expectation=isinstance(self.objective, Expectation),
            params=self.params is not None,
            density=self.density is not None,
            mass=self.mass != Mass(),
        )

    def tree_flatten(self) -> tuple[PyTree, Hashable]:
        fixed = {name: getattr(self, name) for name in _STATIC}
        rest = {name: x for name, x in vars(self).items() if name not in (*fixed, *_UNFLATTENED)}
        return (rest,), tuple(fixed.items())

    @classmethod
    def tree_unflatten(cls, fixed: PyTree, children: PyTree) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(children[0], **dict(fixed), _memo={})
        return problem

    def replace(self, **changes: object) -> "Problem":
        problem = object.__new__(Problem)
        vars(problem).update(vars(self), **changes)
        return problem

    def without_definition(self) -> "Problem":
        """Its leaves are then all arrays, as a kernel needs. It cannot be `bound` again."""
        bare = self.replace(objective=None, args=(), _args=(), account="", _memo={})
        vars(bare).pop("_definition", None)
        return bare

    def bound(self, objective: Objective) -> Functional:
        """Another objective with this one's arguments, on its rows as they were given."""
        if isinstance(objective, Expectation):
            raise ObjectiveError("An Expectation has no fixed rows.")
        return functional_of(objective, self._args, self.domain.dim, self.domain)

    def compiled(self, owner: object, function: Callable[..., Any]) -> Compiled:
        """A solver's function as a kernel. Each problem traces it afresh, so it is never stale."""
        return self._memo.setdefault(id(owner), (owner, Compiled(function)))[1]

    def remembered(self, name: str, setting: XpScalar, make: Callable[[], T]) -> T:
        """`make()`, which is called again only when the `setting` has changed."""
        if is_traced(setting) or self._memo.get(name, (None,))[0] != setting:
            if is_traced(made := make()):
                return made
            self._memo[name] = setting, made
        return self._memo[name][1]

    def inner(self, name: str, measure: PyTree) -> Measure:
        """The measure that stands for a user's, which may have names or signs, or be several."""
        return measure if self.view.changes_nothing else self.view.inner(name, measure)

    def admit(self, name: str, measure: Measure) -> Measure:
        """The measure with its atoms exactly on the domain. More than rounding off is an error."""
        domain, any_mass = self.domain, self.mass != Mass()
        measure = in_order(name, measure, self.coordinate_labels, "the domain", any_mass)
        require_no_signs(name, measure)
        atoms, weights = native((measure.atoms, measure.weights))
        if atoms.shape[1] != domain.dim:
            raise ValueError(
                f"The atoms of {name} have {atoms.shape[1]} coordinates, but the domain has "
                f"{domain.dim}. Give atoms the shape (n, {domain.dim})."
            )
        nearest = domain.retract(atoms)
        if self.horizon is not None:
            below, above = infinite_ends(domain)
            nearest = xp.where(xp.where(atoms < nearest, below, above), atoms, nearest)
        slack = _OFF_THE_DOMAIN * domain.unit + 8 * eps() * abs(atoms)
        is_off = abs(domain.displacement(atoms, nearest)) > slack
        outside = (is_off & self.view.is_read(atoms)).any(axis=1)
        if not is_traced(outside) and outside.any():
            row, is_own = outside.argmax(), type(self.view) is not LabelledView
            point = jax.tree.map(np.ndarray.tolist, self.view.point(atoms[row]))
            raise ValueError(
                f"{f'{name}.atoms[{row}]' if is_own else f'An atom of {name}'} is {point}, outside "
                "the domain. Widen the domain, or move the atoms onto it with domain.project."
            )
        return unchecked(nearest, weights)


def _is_tolerance(tol: XpScalar) -> bool:
    is_number = isinstance(tol, numbers.Real) or (eqx.is_array(tol) and tol.ndim == 0)
    return is_number and 0 <= float(tol) < np.inf
