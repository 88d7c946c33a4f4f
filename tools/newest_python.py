"""Print the path of the newest released CPython that is on the PATH or under pyenv."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

# Each is asked, since a name can mislead: a pyenv shim of an inactive version does not run at all.
# A free-threaded build is passed over, as many packages have no wheel for it.
QUESTION = """
import ensurepip, sys, sysconfig, venv
if sys.version_info.releaselevel == "final" and sys.implementation.name == "cpython":
    if not sysconfig.get_config_var("Py_GIL_DISABLED"):
        print(*sys.version_info[:3])
"""


def candidates() -> Iterator[Path]:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    for folder in [*sorted(pyenv.glob("versions/*/bin")), *map(Path, os.get_exec_path())]:
        yield from (path for path in sorted(folder.glob("python3*")) if re.fullmatch(r"python3(\.\d+)?", path.name))


def version_of(python: Path) -> tuple[int, ...]:
    """Empty if it will not do."""
    try:
        answer = subprocess.run([python, "-c", QUESTION], capture_output=True, text=True, timeout=30, check=True)
        return tuple(map(int, answer.stdout.split()))
    except (OSError, ValueError, subprocess.SubprocessError):
        return ()


if __name__ == "__main__":
    versions = {python: version_of(python) for python in candidates()}
    if not any(versions.values()):
        sys.exit("No released Python 3 that can make a virtual environment is on the PATH or under pyenv.")
    print(max(versions, key=versions.__getitem__))
