import atexit
import gc
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from newest import NEWEST

import hybridjax as hj
from hybridjax.cli.main import main

os.environ["HYBRIDJAX_OFFLINE"] = "1"
if "PYTEST_XDIST_WORKER" not in os.environ:  # workers and subprocesses share what any of them compiles
    os.environ["HYBRIDJAX_CACHE"] = tempfile.mkdtemp(prefix="hybridjax-tests-")
    atexit.register(shutil.rmtree, os.environ["HYBRIDJAX_CACHE"], ignore_errors=True)
gc.set_threshold(200_000)  # as the command line does: tracing makes many objects and few cycles
hj.configure(cache=True)
jax.config.update("jax_numpy_dtype_promotion", "strict")


OPTIMISED = {"atlas_page", "cities", "cluster", "optimize", "paper_values", "plans", "real_fits", "resume"}
OPTIMISED |= {"topology", "town"}
LONG = {"agents", "cities", "cluster", "notebooks", "random_models", "real_fits", "reproduce", "topology"}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in LONG or {"data", "browser"} & set(item.fixturenames):
            item.add_marker("long")
        if {item.path.name, f"{item.path.name}::{item.originalname}"} & NEWEST:
            item.add_marker("newest")


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections outlast xdist's patience


@pytest.fixture(autouse=True, scope="module")
def optimisation(request):
    """The other modules compile for seconds and run for moments, so LLVM's optimiser only slows them."""
    quick = request.path.stem.removeprefix("test_") not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)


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


@pytest.fixture
def command():
    """The same with the installed script, as a process of its own. `ulimit` holds flags for the shell's own."""
    script = shutil.which("hybridjax", path=Path(sys.executable).parent)
    assert script, "hybridjax is not installed beside this Python"

    def run(*arguments, status=0, ulimit=None):
        shell = ["sh", "-c", f'ulimit {ulimit} && exec "$@"', "sh"] if ulimit else []
        done = subprocess.run([*shell, script, *map(str, arguments)], capture_output=True, text=True, timeout=900)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture
def umask():
    """Files get the mode 640, and folders 750."""
    before = os.umask(0o027)
    yield
    os.umask(before)


@pytest.fixture
def decay(tmp_path):
    """A study file with no transmission, so that the infected end at 100 exp(-gamma)."""
    path = tmp_path / "decay.toml"
    path.write_text('model = "sir"\ntimeline.end = 1\nparameters = { beta = 0, gamma = 1 }\ninitial = { I = 100 }\n')
    return path


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, which reaches no network."""
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        report = pytest.fail if os.environ.get("HYBRIDJAX_REQUIRE_BROWSER") else pytest.skip
        report("chromium and chromedriver are not both on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
    flags += [
        "disable-component-update",
        "disable-sync",
        "host-resolver-rules=MAP * ~NOTFOUND",
        "window-size=1000,1600",
    ]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running
