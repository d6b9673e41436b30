"""A progress bar that appears only for long work, on a terminal or in a notebook."""

import sys
import time
from typing import Any, Self

from ._options import as_flag

_DELAY_SECONDS = 1.0


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A context that is called with the share of the work done."""

    def __init__(self, label: str, wanted: bool) -> None:
        self._label, self._wanted, self._began = (
            label,
            as_flag("progress", wanted),
            time.monotonic(),
        )
        self._bar: Any = None

    def __call__(self, share: float) -> None:
        if self._bar is not None:
            self._bar.update(share - self._bar.n)
        elif self._wanted and time.monotonic() - self._began > _DELAY_SECONDS:
            self._wanted = False
            if _someone_is_watching():
                from tqdm.auto import tqdm

                layout = "{l_bar}{bar}| {remaining} left"
                self._bar = tqdm(
                    desc=self._label, total=1.0, initial=share, leave=False, bar_format=layout
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
