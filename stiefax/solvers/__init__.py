"""The driver, its inner iterations and its termination test, and what a solve returns."""
