"""The sets on which a measure may put its mass."""

from .base import Domain, cover, listed, outline, random_points, stencil_of
from .covariances import Covariances
from .custom import DomainLike, as_domain
from .geometry import Geometry
from .periodic import Periodic
from .polygon import Polygon
from .polytope import Polytope
from .product import Product
from .quadrature import quadrature
from .region import Region
from .shapes import Ball, Box, Points, Simplex, Sphere
from .spaces import Space, as_space, inner_measure
from .union import Union
from .views import LabelledView, SignedView, View

__all__ = [
    "Ball",
    "Box",
    "Covariances",
    "Domain",
    "DomainLike",
    "Geometry",
    "LabelledView",
    "Periodic",
    "Points",
    "Polygon",
    "Polytope",
    "Product",
    "Region",
    "SignedView",
    "Simplex",
    "Space",
    "Sphere",
    "Union",
    "View",
    "as_domain",
    "as_space",
    "cover",
    "inner_measure",
    "listed",
    "outline",
    "quadrature",
    "random_points",
    "stencil_of",
]
