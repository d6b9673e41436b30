"""Signals with long memory: fractional Gaussian noise, ARFIMA models, and a monitor for sensors."""

from ._fit import fit_arfima, fit_arma, fit_fgn
from ._monitor import Check, Checks, SensorMonitor
from ._processes import ARFIMA, FGN, SeriesForecast, arfima, fbm, fgn
from ._rescaled_range import RescaledRange, rescaled_range
from ._results import ARFIMAFit, FGNFit, Whiteness
from ._surfaces import surface

__all__ = [
    "ARFIMA",
    "FGN",
    "ARFIMAFit",
    "Check",
    "Checks",
    "FGNFit",
    "RescaledRange",
    "SensorMonitor",
    "SeriesForecast",
    "Whiteness",
    "arfima",
    "fbm",
    "fgn",
    "fit_arfima",
    "fit_arma",
    "fit_fgn",
    "rescaled_range",
    "surface",
]
