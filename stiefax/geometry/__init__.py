"""The manifold: kernels on tall matrices, and the pytree points built from them."""
