"""Limited-memory BFGS, and the scaling that it learns."""
