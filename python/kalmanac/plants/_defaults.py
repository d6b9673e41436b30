"""Lays a user's changes over a plant's defaults."""

from typing import Any

from ..models._parameters import changed_params


def with_changes(defaults: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Either of R and R_density ousts the other."""
    if changes.keys() & {"R", "R_density"}:
        defaults = {k: v for k, v in defaults.items() if k not in ("R", "R_density")}
    return defaults | changes | {"params": changed_params(defaults["params"], changes)}
