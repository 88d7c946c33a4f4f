"""What is run on the newest Python, and how that is found."""

import os
import re
import subprocess
import sys
from pathlib import Path

from newest import COMMANDS, NEWEST

TESTS = Path(__file__).parent


def test_every_command_is_listed(cli):
    assert set(" ".join(COMMANDS).split()) == set(re.findall(r"^    (\w+)", cli("--help"), re.MULTILINE))


def test_every_listed_test_exists():
    for name in NEWEST:
        module, _, test = name.partition("::")
        assert f"def {test}(" in (TESTS / module).read_text(encoding="utf-8") or not test, name


def test_the_newest_python_is_the_newest_that_answers(tmp_path):
    """A shim of an inactive version fails, and a pre-release says nothing."""
    scripts = {
        "bin/python3.9": "echo 3 9 18",
        "bin/python3.98": "exit 127",
        "bin/python3.99-config": "echo 3 99 0",
        "versions/3.12.1/bin/python3": "echo 3 12 1",
        "versions/3.99.0a1/bin/python3": "true",
    }
    for name, script in scripts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o700)
    env = os.environ | {"PATH": str(tmp_path / "bin"), "PYENV_ROOT": str(tmp_path)}
    found = subprocess.check_output([sys.executable, TESTS.parent / "tools" / "newest_python.py"], env=env, text=True)
    assert found.strip() == str(tmp_path / "versions/3.12.1/bin/python3")
