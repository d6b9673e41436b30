"""Filter, smooth and forecast two real series: the Nile's flow and Mauna Loa's CO2.

Usage: demo.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import YearLocator
from scipy.linalg import block_diag
from statsmodels.datasets import co2, nile

import kalmanac as km

WEEKS_A_YEAR = 365.2422 / 7


def nile_level(ax):
    flow = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
    model = km.LinearModel(F=1, H=1, Q=1469.1, R=15099, P0="diffuse", states=["level"])
    kf = km.KalmanFilter(model)
    est = kf.smooth(flow)
    print("Nile flow at Aswan, 1871-1970", est, est.diagnostics(), sep="\n", end="\n\n")

    est.plot(ax=ax)
    est.forecast(15).plot(ax=ax)
    ax.plot(flow.index, kf.filter(flow).mean, "k--", lw=0.8, label="filtered")
    ax.set(title="Nile: a level that dropped in 1899", ylabel="flow, $10^8$ m$^3$")
    ax.legend(fontsize="small", ncols=3)


def rotation(angle):
    return [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def co2_model():
    """A trend, three harmonics of the year, and weather that fades within weeks."""
    seasons = [rotation(2 * np.pi * k / WEEKS_A_YEAR) for k in (1, 2, 3)]
    return km.LinearModel(
        F=block_diag([[1, 1], [0, 1]], *seasons, 0.8),
        H=[1, 0, 1, 0, 1, 0, 1, 0, 1],
        Q=[3e-3, 3e-8, *[2e-5] * 6, 0.025],
        R=0.07,
        P0="diffuse",
    )


def mauna_loa(gap_ax, forecast_ax):
    ppm = co2.load_pandas().data["co2"]
    model = co2_model()
    est = km.KalmanFilter(model).smooth(ppm)
    ahead = est.forecast(156)
    print(f"Mauna Loa CO2, 1958-2001: {ppm.isna().sum()} of {len(ppm)} weeks are missing")
    print(f"  log-likelihood  {est.loglik:.1f}")
    print(f"  growth in 2001  {est.mean[-1, 1] * WEEKS_A_YEAR:.2f} ppm a year")
    print(f"  three years on  {ahead.y_mean[-1, 0]:.1f} ppm, std {ahead.y_std[-1, 0]:.1f}")

    h, early = model.H[0], (ppm.index.year >= 1962) & (ppm.index.year <= 1965)
    signal, width = est.mean[early] @ h, 1.96 * np.sqrt(h @ est.cov[early] @ h)
    gap_ax.plot(ppm[early], ".", color="0.45", ms=3, label="measured")
    gap_ax.plot(ppm.index[early], signal, label="smoothed")
    gap_ax.fill_between(ppm.index[early], signal - width, signal + width, alpha=0.3, lw=0)
    gap_ax.set(title="Mauna Loa: gaps filled, with 95 % band", ylabel="CO$_2$, ppm")
    gap_ax.xaxis.set_major_locator(YearLocator())
    gap_ax.legend(fontsize="small")

    forecast_ax.plot(ppm["1997":], ".", color="0.45", ms=3, label="measured")
    ahead.plot(ax=forecast_ax)
    forecast_ax.set(title="Mauna Loa: three years ahead", xlabel="", ylabel="")


if __name__ == "__main__":
    picture = sys.argv[1] if len(sys.argv) > 1 else "demo.png"
    figure, axes = plt.subplot_mosaic("AA;BC", figsize=(11, 7), layout="constrained")
    nile_level(axes["A"])
    mauna_loa(axes["B"], axes["C"])
    figure.savefig(picture, dpi=90)
    print(f"\nSaved {picture}")
