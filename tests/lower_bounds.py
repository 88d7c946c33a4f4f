"""Print a pin for each dependency of the package and its tests, at its lower bound."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["test"]:
        if bound := re.fullmatch(r"([\w-]+)>=([\d.]+)(,<[\d.]+)?", requirement):
            print(f"{bound[1]}=={bound[2]}")
