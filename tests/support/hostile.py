"""Values that a caller might pass by mistake, and other spellings of a right one."""

import numpy as np

NONSENSE = {
    "text": "text",
    "an object": object(),
    "a complex number": 1j,
    "a ragged list": [[1.0], [1.0, 2.0]],
}
ODD = {
    "None": None,
    "an empty dict": {},
    "an empty list": [],
    "an empty matrix": np.empty((0, 0)),
    "a long vector": np.ones(7),
    "four axes": np.ones((2, 3, 2, 2)),
    "True": True,
    "zero": 0,
    "a negative number": -1,
    "a fraction": 0.5,
    "a tiny number": 1e-300,
    "a huge number": 1e300,
    "an integer past 32 bits": 2**40,
    "a huge integer": 10**30,
    "NaN": np.nan,
    "infinity": np.inf,
    "minus infinity": -np.inf,
}
NOT_COVARIANCES = {
    "indefinite": np.array([[1.0, 2], [2, 1]]),
    "asymmetric": np.array([[2.0, 1], [0, 2]]),
}


def hostile_values(valid, rng):
    """(label, value) for each way of getting `valid` wrong."""
    yield from (NONSENSE | ODD).items()
    if isinstance(valid, np.ndarray) and valid.ndim:
        for entry in (np.nan, np.inf, 1e300, -1e30):
            spoiled = valid.astype(float)
            spoiled.flat[rng.integers(valid.size)] = entry
            yield f"an entry of {entry}", spoiled
        for scale in (np.nan, 0, -1, 1e-300, 1e150, 1e300):
            yield f"times {scale}", valid * scale
        yield "no rows", valid[:0]
        yield "a row less", valid[1:]
        yield "a column more", np.concatenate([valid, valid[..., :1]], -1)
        yield "transposed", valid.T
        yield "an axis more", valid[..., None]
        if valid.shape == (2, 2):
            yield from NOT_COVARIANCES.items()
    elif isinstance(valid, dict):
        yield "an unknown key", valid | {"unknown": 1.0}
        yield "a key that is a number", valid | {1: 1.0}
        for key, entry in valid.items():
            for label, value in hostile_values(entry, rng):
                yield f"{label} at {key}", valid | {key: value}
    elif isinstance(valid, list | tuple) and valid:
        for label, value in hostile_values(valid[-1], rng):
            yield f"{label} at the end", type(valid)([*valid[:-1], value])
    elif getattr(valid, "__name__", "") in ("<lambda>", "build"):
        for label, value in (NONSENSE | ODD).items():
            yield f"a function that gives {label}", _constant(value)


def _constant(value):
    return lambda x=None, *_, **__: value


def respellings(valid):
    """(label, value) for other ways to hold the numbers of an array."""
    if isinstance(valid, np.ndarray) and valid.ndim:
        yield "a list", valid.tolist()
        yield "in Fortran order", np.asfortranarray(valid)
        yield "strided", np.repeat(valid, 2, -1)[..., ::2]
        yield "running backwards", valid[::-1].copy()[::-1]
        yield "read-only", np.broadcast_to(valid, valid.shape)
        yield "big-endian", valid.astype(valid.dtype.newbyteorder(">"))
        yield "masked", np.ma.array(valid)
        yield "of objects", valid.astype(object)
