import os
import tempfile
from pathlib import Path

import jax
import pytest

import hybridjax as hj
from hybridjax.cli.main import main

os.environ["HYBRIDJAX_OFFLINE"] = "1"
os.environ["HYBRIDJAX_CACHE"] = tempfile.mkdtemp(prefix="hybridjax-tests-")
hj.configure()
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is not part of the repository."""
    folder = Path(os.environ.get("HYBRIDJAX_DATA") or "no folder")
    if not (folder / "portugal-dgs.csv").is_file():
        report = pytest.fail if os.environ.get("HYBRIDJAX_REQUIRE_DATA") else pytest.skip
        report("real data are absent: set HYBRIDJAX_DATA to the folder that holds them")
    return folder


@pytest.fixture
def cli(capsys):
    """Run the command line, check its exit status, and return all that it printed."""

    def run(*arguments, status=0):
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.out + printed.err

    return run
