"""Mathematics as it is printed: one tree, built from a model or from SymPy, and written four ways."""
