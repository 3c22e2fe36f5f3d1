"""Measurements of fwprob against its peers and against theory."""
