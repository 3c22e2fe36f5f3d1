"""Other solvers. The iterative ones are generators of `(atoms, weights)`."""
