"""MPI, as a wrapper around any back end.

Each process holds a *slab*: the nonzeros in a range of rows of the longest mode. Every process has all the factors
and runs the whole solver. A kernel's results for the split mode are only handed round, and the others are summed.
"""
