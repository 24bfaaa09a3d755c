"""The mathematics of a solve: its loop, its stages and its termination test."""
