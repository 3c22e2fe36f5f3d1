"""The compact sets on which a measure may put its mass."""

from .base import Domain, cover, listed, outline, stencil_of
from .custom import DomainLike, as_domain
from .geometry import Geometry
from .periodic import Periodic
from .polytope import Polytope
from .product import Product
from .quadrature import quadrature
from .region import Region
from .shapes import Ball, Box, Points, Simplex, Sphere
from .union import Union

__all__ = [
    "Ball",
    "Box",
    "Domain",
    "DomainLike",
    "Geometry",
    "Periodic",
    "Points",
    "Polytope",
    "Product",
    "Region",
    "Simplex",
    "Sphere",
    "Union",
    "as_domain",
    "cover",
    "listed",
    "outline",
    "quadrature",
    "stencil_of",
]
