"""Brings the stream of a file in format 1 up to date. docs/storage.md describes both layouts.

In format 1 every belief ended with n columns A, for the infinite covariance kappa A A' of a diffuse
start. Now a diffuse belief has a record of its own, in which those columns are the unseen ones.
"""

import numpy as np

from ..core._arrays import Floats
from ..drivers._setup import Setup
from ..mixtures._model import MixtureModel

_ACTIVE, _COUNT, _FORMAT_1 = 0, 1, 6  # among the fields of `kalmanac::diffuse::Unknowns`


def upgraded(stream: dict[str, Floats], setup: Setup) -> dict[str, Floats]:
    if isinstance(setup.model, MixtureModel):
        return stream | {"members": _upgraded_members(stream["members"], setup.model)}
    if setup.members:
        return stream
    n = setup.model.n_states
    beliefs, starts = _split(stream["beliefs"].reshape(-1, (2 * n + 4) * n), setup)
    starts[:-1, _FORMAT_1] = 1  # the window's earlier beliefs are not linked to the later ones
    return stream | {"beliefs": beliefs.ravel(), "diffuse": starts[starts[:, _ACTIVE] != 0].ravel()}


def _upgraded_members(old: Floats, model: MixtureModel) -> Floats:
    starts, members = [], []
    for count, setup in zip(model.counts, model._setups, strict=True):
        n = setup.model.n_states
        size = (2 * n + 4) * n
        rows, old = np.split(old, [count * (size + setup.learned_size)])
        rows = rows.reshape(count, -1)
        beliefs, own_starts = _split(rows[:, :size], setup)
        starts += [own_starts] * bool(setup.model._diffuse)
        members.append(np.hstack([beliefs, rows[:, size:]]))
    return np.concatenate([*starts, *members, old], axis=None)


def _split(old: Floats, setup: Setup) -> tuple[Floats, Floats]:
    """The ordinary part of each belief, and the record of its start."""
    n = setup.model.n_states
    beliefs, factors = np.split(old, [setup.snapshot_size], axis=1)
    starts = np.zeros((len(old), setup.start_size))
    for start, factor in zip(starts, factors.reshape(-1, n, n), strict=True):
        flat = factor[factor.any(axis=1)]
        start[[_ACTIVE, _COUNT]] = len(flat) > 0, len(flat)
        columns = start[-n * (4 * n + 3) :].reshape(n, -1)[: len(flat)]
        # The old mean was predicted without A, so all of A belongs to the correction too.
        columns[:, : 2 * n] = np.tile(flat, 2)
    return beliefs, starts
