"""Putting the form that was found in a plain function's place."""

import dataclasses

from ..binding import Binding, is_likelihood, offers_smoothing
from ..composite import ObjectiveError
from ..plain import Plain
from ..sharded import OnMesh
from ..sharding import DATA, split_rows
from .found import find_structure
from .reading import Obstacle

_DECLARED = "It is a Composite, so its integrals are known."
_AS_GIVEN = "It is solved in the form that it has. No structure is sought in a loss for one row."
_PLAIN = "No structure was found, since {}. It is solved as it is written, on all its data at once."
_NO_ROWS_TO_SPLIT = (
    'The objective has no rows to split over the axis "data". {} Write it as a Composite with '
    'data=, or use a mesh whose only axis is "starts".'
)


def with_structure(binding: Binding, has_unit_mass: bool = True) -> Binding:
    """With an `account` of what was found, or of what stood in the way."""
    whole = binding.functional
    plain = whole.inner if isinstance(whole, OnMesh) else whole
    if not isinstance(plain, Plain) or plain.source is None or plain.source.row:
        return binding._replace(account=_AS_GIVEN if whole.costs.uses_probes else _DECLARED)
    try:
        if offers_smoothing(binding.objective):
            raise Obstacle("its smoothed forms take its place")
        functional, may_jump, is_mixture, account = find_structure(plain.source, has_unit_mass)
    except Obstacle as obstacle:
        return without_structure(binding, str(obstacle))
    # Only now can a determinant in the kernel be told from one in the loss.
    takes_logs = binding.traits.takes_logs or is_likelihood(functional.terms)
    if isinstance(whole, OnMesh) and whole.mesh.shape[DATA] > 1:
        if len(functional.rows[0]) == 1:
            raise ObjectiveError(_NO_ROWS_TO_SPLIT.format(account))
        rows = split_rows(functional.rows, whole.mesh)
        functional = OnMesh(functional.on_rows(None, None), rows, whole.mesh)
    elif isinstance(whole, OnMesh):
        functional = dataclasses.replace(whole, inner=functional)
    traits = binding.traits._replace(
        may_jump=may_jump, takes_logs=takes_logs, is_mixture=is_mixture
    )
    return binding._replace(functional=functional, traits=traits, plain=plain, account=account)


def without_structure(binding: Binding, obstacle: str) -> Binding:
    account, whole = _PLAIN.format(obstacle), binding.functional
    if isinstance(whole, OnMesh) and whole.mesh.shape[DATA] > 1:
        raise ObjectiveError(_NO_ROWS_TO_SPLIT.format(account))
    return binding._replace(account=account)
