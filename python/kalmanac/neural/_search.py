"""Chooses a network's lags and size by cross-validation on the training record."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._core import Networks
from ._recordings import first_rows
from ._structure import Structure
from ._training import Course, read_networks, run_networks, usual_epochs

LAGS, DEAD_TIME_LAGS, HIDDEN = (1, 2, 3, 5, 8), (12, 20, 32), (0, 3, 5, 8, 12)
_FOLDS, _SEARCH_ROWS = 4, 8192
_WEIGHT_PENALTY = 0.05  # a network with twice the weights must be 3.5 % better
_HELD_OUT_SHARE = 0.632  # Efron's, since a fold is trained on less than the final ensemble is


class Search:
    """Scores structures by their free-run error, mostly on rows that they were not trained on.

    Each fold leaves out a different quarter of the rows, in blocks spread over the record. Where
    that is cheap, a fold is a small ensemble. The search always uses the global filter.
    """

    def __init__(
        self, course: Course, tuning: dict[str, Any], report: Callable[[float], None]
    ) -> None:
        logs = first_rows(course.recordings, _SEARCH_ROWS) or course.recordings
        self._course = Course(logs, tuning, None, course.seed, course.threads)
        forced, free = usual_epochs("ekf", self._course.rows)
        self._course.epochs = (forced + 1) // 2, (free + 1) // 2 * course.free_run
        self._report, self._rounds = report, 0
        self._longest = max(len(log.y) for log in logs)
        self._y = np.concatenate([log.y for log in logs])
        self._slowest: dict[Structure, float] = {}
        self.errors: dict[Structure, float] = {}

    def choose(self, template: Structure, unknown: set[str]) -> Structure:
        """Fills in the `unknown` ones of "lags", "hidden" and "integrating"."""
        change = dataclasses.replace
        lags = LAGS if "lags" in unknown else ()

        def each_lag(s: Structure) -> list[Structure]:
            return [change(s, output_lags=n, input_lags=n) for n in lags] or [s]

        linear = self._best(each_lag(change(template, hidden=())))[0]
        if lags:  # longer taps cost many weights, and must earn them
            delayed = [change(linear, output_lags=2, input_lags=n) for n in DEAD_TIME_LAGS]
            longer = self._best([linear, *delayed])[0]
            if self.errors[longer] < 0.7 * self.errors[linear]:
                linear, lags = longer, ()
        # An integrator shows as a mode that hardly decays over the record.
        if "integrating" in unknown and self._slowest[linear] > 1 - 4 / self._longest:
            summed = self._best(each_lag(change(linear, integrating=True)))[0]
            linear = summed if self.errors[summed] < 1.25 * self.errors[linear] else linear
        if "hidden" not in unknown:
            return self._best(each_lag(change(linear, hidden=template.hidden)))[0]
        leaders = self._best([linear, *each_lag(change(linear, hidden=(5,)))])
        sizes = [
            (units,) if units else () for units in HIDDEN if units <= 8 or self._course.rows > 2000
        ]
        return self._best(change(s, hidden=units) for s in leaders[:2] for units in sizes)[0]

    def _best(self, candidates: Iterable[Structure]) -> list[Structure]:
        """Those that the record can support, best first."""
        listed = list(dict.fromkeys(candidates))
        listed = [s for s in listed if self._is_supported(s)] or listed[:1]
        new = [s for s in listed if s not in self.errors]
        voters = 3 if self._course.rows <= 2000 and any(s.hidden for s in new) else 1
        ensembles, _ = self._course.train(
            new,
            voters * _FOLDS,
            _FOLDS,
            lambda share: self._report(min((self._rounds + share) / 4, 1)),
        )
        for structure, networks in zip(new, ensembles, strict=True):
            self._score(structure, networks, voters)
        self._rounds += 1
        return sorted(listed, key=lambda s: self.errors[s] * s.weights**_WEIGHT_PENALTY)

    def _is_supported(self, structure: Structure) -> bool:
        most = min(0.6 * np.isfinite(self._y).sum(), 700)
        return bool(structure.weights <= most and 4 * structure.memory < self._longest)

    def _score(self, structure: Structure, networks: Networks, voters: int) -> None:
        """A geometric mean over the folds, as a share of the outputs' deviation."""
        course, members = self._course, voters * _FOLDS
        weights = read_networks(networks, structure, members)[0]
        runs = []
        for log in course.recordings:
            parts = log.parts()
            if course.free_run:
                parts["y"] = parts["y"][: structure.memory]
            runs.append(run_networks(networks, weights, parts, course.threads, None))
        votes = np.nan_to_num(np.concatenate(runs, 1), nan=np.inf).reshape(
            voters, _FOLDS, *self._y.shape
        )
        scored = np.concatenate(
            [np.arange(len(log.y)) >= structure.memory for log in course.recordings]
        )
        scored = scored[:, None] & ~np.isnan(self._y)
        folds = np.arange(course.rows) // course.block(_FOLDS) % _FOLDS
        logs = []
        with np.errstate(over="ignore", invalid="ignore"):
            squares = ((np.median(votes, 0) - self._y) / course.deviations) ** 2
            for fold, own in enumerate(squares):
                hidden = (folds == fold)[:, None]
                means = [
                    own[rows].mean() if rows.any() else 1
                    for rows in (scored & hidden, scored & ~hidden)
                ]
                logs.append(
                    np.log(np.clip(means, 1e-12, 1e12)) @ [_HELD_OUT_SHARE, 1 - _HELD_OUT_SHARE]
                )
        self.errors[structure] = float(np.exp(np.mean(logs) / 2))
        if not structure.hidden:
            self._slowest[structure] = float(
                np.median([structure.slowest_mode(w) for w in weights])
            )
