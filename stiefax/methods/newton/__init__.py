"""Damped Newton steps with a factorised Hessian, dense or sparse."""
