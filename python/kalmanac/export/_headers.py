"""Where the C++ core is."""

import re
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def get_include() -> str:
    """The folder to add to a compiler's include path, for `#include <kalmanac/...>`."""
    installed = _PACKAGE / "include"
    return str(installed if installed.is_dir() else _PACKAGE.parents[1] / "cpp" / "include")


def get_cmake_dir() -> str:
    """The value of `kalmanac_DIR` with which CMake's `find_package(kalmanac)` finds the core."""
    return str(_PACKAGE / "cmake")


def headers_needed_by(first: str) -> dict[str, str]:
    """The text of a header of the core and of all that it includes, by their paths."""
    found, wanted = {}, [first]
    while wanted:
        if (name := wanted.pop()) not in found:
            found[name] = Path(get_include(), name).read_text("utf-8")
            wanted += re.findall(r'^#include "(kalmanac/.*)"', found[name], re.M)
    return found
