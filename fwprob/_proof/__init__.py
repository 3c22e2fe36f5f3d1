"""A proved lower bound on h, by branch and bound on enclosures of its jaxpr."""

from .branch_and_bound import Proof, prove_minimum
from .interpreter import enclosing

__all__ = ["Proof", "enclosing", "prove_minimum"]
