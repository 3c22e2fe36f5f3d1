"""Running a solver to the end, and what is made of its last state."""
