"""The readers of users' input. Each returns arrays, or raises an error that names cause and cure.

Values that are being traced pass unchecked.
"""

from .._numerics.precision import real_dtype
from .._numerics.switch import is_traced
from .arrays import (
    USE_FLOAT64,
    as_data,
    as_key,
    count,
    on_device,
    reals,
    reals_in_tree,
    reals_with_gaps,
    require,
    require_function,
    require_resolution,
    rows_of_points,
)
from .columns import (
    as_rows,
    column,
    per_row,
    positive_number,
    probabilities,
    require_counts,
    require_dim,
    require_length,
    require_vectors,
    row_weights,
)
from .coordinates import Coordinates, flat_points, shown_points
from .errors import ObjectiveError
from .indexes import require_same_index
from .labels import read_labels
from .names import (
    FrameColumns,
    by_name,
    coordinate_names,
    frame_columns,
    has_labels,
    names_of,
    places_of,
    require_one_order,
    square_by_name,
    with_columns,
)
from .tables import Names, UserArray, column_names, entry_names, is_frame

__all__ = [
    "Coordinates",
    "FrameColumns",
    "Names",
    "ObjectiveError",
    "UserArray",
    "USE_FLOAT64",
    "as_data",
    "as_key",
    "as_rows",
    "by_name",
    "column",
    "column_names",
    "coordinate_names",
    "count",
    "entry_names",
    "flat_points",
    "frame_columns",
    "has_labels",
    "is_frame",
    "is_traced",
    "names_of",
    "on_device",
    "per_row",
    "places_of",
    "positive_number",
    "probabilities",
    "read_labels",
    "real_dtype",
    "reals",
    "reals_in_tree",
    "reals_with_gaps",
    "require",
    "require_counts",
    "require_dim",
    "require_function",
    "require_length",
    "require_one_order",
    "require_resolution",
    "require_same_index",
    "require_vectors",
    "row_weights",
    "rows_of_points",
    "shown_points",
    "square_by_name",
    "with_columns",
]
