"""A vector type for numba, so that a kernel written for one node or draw works on several."""
