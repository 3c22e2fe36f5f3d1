"""Numerical methods that know no objective, and the switch between NumPy and JAX."""
