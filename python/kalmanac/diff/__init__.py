"""Derivatives by finite differences."""

from ._differences import gradient, hessian, jacobian

__all__ = ["gradient", "hessian", "jacobian"]
