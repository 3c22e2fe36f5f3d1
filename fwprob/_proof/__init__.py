"""A proved lower bound on h, by branch and bound on enclosures of its jaxpr."""

from .bisection import bisected
from .branch_and_bound import Proof, is_tight, prove_minimum
from .interpreter import enclosing

__all__ = ["Proof", "bisected", "enclosing", "is_tight", "prove_minimum"]
