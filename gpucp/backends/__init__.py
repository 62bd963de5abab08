"""Everything that touches a nonzero. `protocols.py` defines the kernels."""
