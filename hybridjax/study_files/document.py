"""A study file as plain TOML data: finding it, reading it, and overriding its keys."""

import copy
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import InputError, brief, unknown
from ..readers.cells import decode, read_limited

FORMAT_VERSION = 1
MAX_BYTES = 20_000_000
_MAX_DEPTH = 12
_MAX_KEYS = 50_000
# A closing mark is optional and nothing is matched twice, so these take linear time on any text.
_STRING_OR_COMMENT = re.compile(
    r"""#[^\n]*+|"{3}(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|'{3}(?:[^']++|'(?!''))*+'{0,5}"""
    r"""|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?""",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"\.(?:[\w \t-]++\.){{{_MAX_DEPTH}}}")
_HEADER = re.compile(r"^[ \t]*+\[\[?[\w. \t-]++\]\]?[ \t_]*+$", re.MULTILINE)
_FLAT_TABLES = {("sweep", "vary"), ("optimize", "vary"), ("fit", "free")}
"""Tables whose own keys are dotted study keys."""
_OTHER_ARRAYS = (["network", "mobility"], ["strata", "contacts"])

Document = dict[str, Any]


def bundled() -> dict[str, str]:
    """The text of each bundled study, by name."""
    files = sorted(
        (resources.files("hybridjax") / "studies").iterdir(), key=lambda file: file.name[:-5]
    )
    return {
        file.name[:-5]: file.read_text("utf-8") for file in files if file.name.endswith(".toml")
    }


def study_text(source: str | Path) -> tuple[str, Path | None]:
    """The text of a bundled study or a file, and the folder that its relative paths start from."""
    studies = bundled()
    if isinstance(source, str) and source in studies:
        return studies[source], None
    if not isinstance(source, str | Path):
        raise InputError(f"A study is a bundled name or a path; got {brief(source)}.")
    path = Path(source).expanduser()
    if not path.suffix and len(path.parts) <= 1 and (len(path.name) > 200 or not path.is_file()):
        raise unknown("study", source, studies)
    return decode(path.name, read_limited(path, MAX_BYTES)), path.parent


def read_document(source: str | Path) -> Document:
    text, folder = study_text(source)
    document = _parsed(text, str(source))
    version = document.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(
            f"{source} has format_version {brief(version)}, and this hybridjax reads {FORMAT_VERSION}. "
            "A newer file needs a newer hybridjax."
        )
    return anchored(document, folder) if folder else document


def _parsed(text: str, name: str) -> Document:
    # tomllib takes time and memory in the square of a key's length, so the shape is checked before it reads.
    skeleton = _STRING_OR_COMMENT.sub("_", text)
    if _DEEP_KEY.search(skeleton):
        raise InputError(f"{name} is nested more than {_MAX_DEPTH} deep.")
    if skeleton.count("=") > _MAX_KEYS or next(
        islice(_HEADER.finditer(skeleton), _MAX_KEYS, None), None
    ):
        raise InputError(f"{name} has over {_MAX_KEYS:,} keys or tables, which is the limit.")
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, ValueError) as error:
        raise InputError(f"{name} is not valid TOML: {str(error)[:200]}.") from None
    except RecursionError:
        raise InputError(f"{name} is nested more than {_MAX_DEPTH} deep.") from None
    level: list[Any] = [document]
    for _ in range(_MAX_DEPTH):
        children = (node.values() if isinstance(node, dict) else node for node in level)
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    if level:
        raise InputError(f"{name} is nested more than {_MAX_DEPTH} deep.")
    return document


def anchored(document: Document, folder: Path) -> Document:
    """With each `file` made absolute, so that the resolved study runs from anywhere."""

    def with_paths(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        return {
            key: str((folder / value).absolute())
            if key == "file" and isinstance(value, str)
            else with_paths(value)
            for key, value in node.items()
        }

    # Elsewhere `file` could only be a name of the user's own.
    return {
        name: with_paths(table) if name in {"network", "sweep", "fit"} else table
        for name, table in document.items()
    }


def parse_assignment(text: str, flag: str = "--set") -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} takes KEY=VALUE; got {brief(text)}.")
    return key.strip(), value.strip()


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare word itself."""
    try:
        return _parsed(f"value = {text}", "A value")["value"]
    except InputError:
        if text.startswith(("[", "{")):
            raise InputError(f"{brief(text)} is not a valid TOML list or table.") from None
        return text


def overridden(document: Document, values: Mapping[str, Any]) -> tuple[Document, dict[str, Any]]:
    """A copy with these keys set, and the keys that reach inside a value, which need the built study."""
    given, document, inside = document, copy.deepcopy(document), {}
    for key, value in values.items():
        parts = str(key).split(".")
        if len(parts) > _MAX_DEPTH:
            raise InputError(f"The key {brief(key)} is nested more than {_MAX_DEPTH} deep.")
        if tuple(parts[:2]) in _FLAT_TABLES and len(parts) > 3:
            parts = _flat_path(parts)
        if _reaches_inside(given, str(key)):
            inside[key] = value
            continue
        node = document
        for part in parts[:-1]:
            node = node.setdefault(part, {}) if isinstance(node, dict) else None
        if isinstance(node, dict):
            node[parts[-1]] = value.tolist() if hasattr(value, "tolist") else value
        else:
            inside[key] = value
    return document, inside


def value_key(key: str) -> str | None:
    """The key of the whole value, if `key` goes on into one."""
    parts = key.split(".")
    is_array = parts[0] in {"parameters", "initial", "policy"} or parts[:2] in _OTHER_ARRAYS
    length = 3 if parts[0] == "policy" else 2
    return ".".join(parts[:length]) if is_array and len(parts) > length else None


def _reaches_inside(document: Document, key: str) -> bool:
    """Whether the key picks from a value that the study already has, in the file or by default."""
    if (whole := value_key(key)) is None:
        return False
    node: Any = document
    for part in whole.split("."):
        node = node.get(part) if isinstance(node, dict) else None
    if whole == "network.mobility":  # a compartment that is left out stays put
        return key.endswith(".*")
    return node is not None or key.startswith("initial.") or key.endswith(".*")


def _flat_path(parts: list[str]) -> list[str]:
    """`fit.free.initial.I.start` is the key `start` of the entry `initial.I`."""
    has_field = parts[0] == "fit" and parts[-1] in {
        "start",
        "lower",
        "upper",
        "piecewise",
        "by",
        "prior_sd",
    }
    return (
        [*parts[:2], ".".join(parts[2:-1]), parts[-1]]
        if has_field
        else [*parts[:2], ".".join(parts[2:])]
    )
