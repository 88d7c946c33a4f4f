"""Run the manual's examples, and write its pages with their output and plots to build/manual.

    python tools/manual.py [PAGE ...]

A `python` block runs after the earlier ones of its page. As in a notebook, a figure on its last line is shown.
A `bash` block runs in a shell, and an `sh` block does not. A block with a `title` is saved as that file.
An error, or a warning about a result, stops the build.
"""

import ast
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCE, BUILT = ROOT / "docs", ROOT / "build/manual"
_BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<title>[^"]+)")?\n(?P<code>.*?)^```\n', re.DOTALL | re.MULTILINE
)
_HEADING = re.compile(r"^#+ (.*)", re.MULTILINE)


class Page:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: dict[str, object] = {"__name__": "examples"}
        self.figures = 0

    def with_output(self, block: re.Match[str]) -> str:
        if block["title"]:
            Path(block["title"]).write_text(block["code"], encoding="utf-8")
            return block[0]
        printed, figure = "", None
        if block["language"] == "python":
            printed, figure = self._run(block["code"])
        elif block["language"] == "bash":
            printed = _in_a_shell(block["code"])
        shown = block[0]
        if printed.strip():
            shown += f"\n```{{ .text .no-copy .output }}\n{printed.rstrip()}\n```\n"
        if hasattr(figure, "savefig"):
            self.figures += 1
            name = f"images/{self.path.stem}-{self.figures}.png"
            figure.savefig(BUILT / name, dpi=130, metadata={"Software": None})
            section = _HEADING.findall(block.string[: block.start()])[-1]
            shown += f"\n![The plot of the example above, on: {section}]({name})\n"
        return shown

    def _run(self, code: str) -> tuple[str, object]:
        """What it prints, and the value of its last line."""
        statements = ast.parse(code)
        last = statements.body.pop().value if isinstance(statements.body[-1], ast.Expr) else ast.Constant(None)
        expression = ast.fix_missing_locations(ast.Expression(last))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(statements, self.path.name, "exec"), self.names)
            value = eval(compile(expression, self.path.name, "eval"), self.names)
        return printed.getvalue(), value


def _in_a_shell(code: str) -> str:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True, env=os.environ | {"PATH": path})
    if done.returncode or "warning:" in done.stderr:
        raise RuntimeError(f"{code}\n{done.stderr}")
    return done.stdout


def _shown(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"


def build(path: Path) -> None:
    import pandas as pd

    pd.set_option("display.width", 110, "display.max_columns", 20, "display.float_format", _shown)
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = _BLOCK.sub(Page(path).with_output, path.read_text(encoding="utf-8"))
    (BUILT / path.name).write_text(text, encoding="utf-8")
    print(path.name, flush=True)


def main(names: list[str]) -> None:
    if not names:
        shutil.rmtree(BUILT, ignore_errors=True)
    shutil.copytree(SOURCE, BUILT, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.md"))
    pages = [SOURCE / name for name in names] or list(SOURCE.glob("*.md"))
    pages.sort(key=lambda page: -page.read_text(encoding="utf-8").count("```"))  # the slowest first
    os.environ["HYBRIDJAX_OFFLINE"] = "1"
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(build, pages))


if __name__ == "__main__":
    main(sys.argv[1:])
