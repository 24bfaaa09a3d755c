"""Sparse Hessians: their pattern, its colouring, their assembly and their factorisation."""
