"""A study file as plain TOML data: finding it, reading it, and overriding its keys."""

import copy
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ..errors import InputError, brief, unknown
from ..models.expressions import constant
from ..readers.text import decode, read_limited

BUNDLED = Path(__file__).parents[1] / "studies"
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
_FLAT_TABLES = {
    ("sweep", "vary"),
    ("optimize", "vary"),
    ("atlas", "vary"),
    ("sobol", "vary"),
    ("fit", "free"),
}
"""Tables whose own keys are dotted study keys."""
_FREE_FIELDS = {"start", "lower", "upper", "piecewise", "by", "prior_sd", "smooth", "pooled"}
"""The keys of an entry of `fit.free`."""
_TABLES_WITH_FILES = {"network", "sweep", "fit"}
"""In these, `file` is never a name of the user's own."""
_TABLES_OF_VALUES = (
    "strata",
    "parameters",
    "initial",
    "inputs",
    "optimize",
    "compare",
    "ensemble",
)
_FILE_OPTIONS = {"file", "column", "where", "transpose", "decimal", "encoding", "sheet"}

TomlValue: TypeAlias = Any
"""Text, a number, a date, a list or a table, not yet checked."""
Document: TypeAlias = dict[str, TomlValue]


class Overridden(NamedTuple):
    document: Document
    inside: dict[str, TomlValue]
    """The overrides that reach inside a value. They need the built study, and are not yet set."""


def bundled() -> dict[str, str]:
    """The text of each bundled study, by name."""
    texts = {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in BUNDLED.iterdir()
        if file.name.endswith(".toml")
    }
    return dict(sorted(texts.items()))


def study_text(source: str | Path) -> tuple[str, Path]:
    """The text of a bundled study or a file, and the folder where its relative paths start."""
    studies = bundled()
    if isinstance(source, str) and source in studies:
        return studies[source], BUNDLED
    if not isinstance(source, str | Path):
        raise InputError(f"A study is a bundled name or a path; got {brief(source)}.")
    path = Path(source).expanduser()
    is_bare_name = not path.suffix and len(path.parts) <= 1
    too_long_for_a_file = len(path.name) > 200
    if is_bare_name and (too_long_for_a_file or not path.is_file()):
        raise unknown("study", source, studies)
    text, _ = decode(path.name, read_limited(path, MAX_BYTES))
    return text, path.parent


def read_document(source: str | Path) -> Document:
    text, folder = study_text(source)
    document = _parsed(text, str(source))
    version = document.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(
            f"{source} has format_version {brief(version)}, and this hybridjax reads "
            f"{FORMAT_VERSION}. A newer file needs a newer hybridjax."
        )
    return anchored(document, folder)


def _parsed(text: str, name: str) -> Document:
    _check_shape(text, name)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, ValueError) as error:
        raise InputError(f"{name} is not valid TOML: {str(error)[:200]}.") from None
    except RecursionError:
        raise _too_deep(name) from None
    _check_depth(document, name)
    return document


def _check_shape(text: str, name: str) -> None:
    """tomllib takes time and memory in the square of a key's length, so this comes before it."""
    skeleton = _STRING_OR_COMMENT.sub("_", text)
    if _DEEP_KEY.search(skeleton):
        raise _too_deep(name)
    headers_over_limit = islice(_HEADER.finditer(skeleton), _MAX_KEYS, None)
    if skeleton.count("=") > _MAX_KEYS or any(headers_over_limit):
        raise InputError(f"{name} has over {_MAX_KEYS:,} keys or tables, which is the limit.")


def _check_depth(document: Document, name: str) -> None:
    level: list[dict | list] = [document]
    for _ in range(_MAX_DEPTH):
        children = (node.values() if isinstance(node, dict) else node for node in level)
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    if level:
        raise _too_deep(name)


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} is nested more than {_MAX_DEPTH} deep.")


def is_file_table(value: object) -> bool:
    """Whether it points to a file. A region may be called `file`, and have the value `"1/3"`."""
    if not isinstance(value, Mapping) or not isinstance(value.get("file"), str):
        return False
    try:
        constant("file", value["file"])
    except InputError:
        return True
    return False


def file_tables(document: Document) -> Iterator[Document]:
    """Each table that points to a file: of values, observations, draws or scenarios."""

    def within(value: TomlValue, is_sure: bool) -> Iterator[Document]:
        if not isinstance(value, dict):
            return
        if isinstance(value.get("file"), str) if is_sure else is_file_table(value):
            yield value
        for entry in value.values():
            yield from within(entry, is_sure)

    for name, table in document.items():
        if name in _TABLES_WITH_FILES:
            yield from within(table, is_sure=True)
        elif name in _TABLES_OF_VALUES and isinstance(table, dict):
            for entry in table.values():
                yield from within(entry, is_sure=False)


def region_study(document: Document) -> Path | None:
    """The file that `project.region` names, unless that is a bundled study."""
    region = _node_at(document, ["project", "region"])
    return Path(region) if isinstance(region, str) and region not in bundled() else None


def named_files(document: Document) -> list[Path]:
    return list(dict.fromkeys(Path(table["file"]) for table in file_tables(document)))


def with_paths(document: Document, changed: Callable[[str], str]) -> Document:
    """A copy with the path of each `file` changed."""

    def copied(value: TomlValue) -> TomlValue:
        """Its tables, but not its lists, which may be long."""
        if isinstance(value, dict):
            return {name: copied(entry) for name, entry in value.items()}
        return value

    document = copied(document)
    for table in file_tables(document):
        table["file"] = changed(table["file"])
    return document


def anchored(document: Document, folder: Path) -> Document:
    """With each path made absolute, so that it no longer matters where the study came from."""
    document = with_paths(document, lambda path: str((folder / path).absolute()))
    region = region_study(document)
    if region is not None and os.path.isfile(folder / region):
        document["project"]["region"] = str((folder / region).absolute())
    return document


def without(table: Document, keys: Collection[str]) -> Document:
    return {key: value for key, value in table.items() if key not in keys}


def parse_assignment(text: str, flag: str = "--set") -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} takes KEY=VALUE; got {brief(text)}.")
    return key.strip(), value.strip()


def parse_value(text: str) -> TomlValue:
    """A TOML value, or else the bare word itself."""
    try:
        return _parsed(f"value = {text}", "A value")["value"]
    except InputError:
        if text.startswith(("[", "{")):
            raise InputError(f"{brief(text)} is not a valid TOML list or table.") from None
        return text


def overridden(document: Document, values: Mapping[str, object]) -> Overridden:
    """A copy with these keys set, as far as that can be done without building the study."""
    changed = copy.deepcopy(document)
    inside = {}
    for key, value in values.items():
        *parents, name = _path(key)
        table = None if _reaches_inside(document, str(key)) else _table_at(changed, parents)
        if table is None:
            inside[key] = value
        else:
            table[name] = _without_array(value)
    return Overridden(changed, inside)


def _without_array(value: TomlValue) -> TomlValue:
    return value.tolist() if hasattr(value, "tolist") else value


def _path(key: str) -> list[str]:
    """The tables that lead to a key, and then its own name."""
    parts = str(key).split(".")
    if len(parts) > _MAX_DEPTH:
        raise _too_deep(f"The key {brief(key)}")
    if tuple(parts[:2]) not in _FLAT_TABLES or len(parts) <= 3:
        return parts
    task, table, *study_key = parts
    if task == "fit" and study_key[-1] in _FREE_FIELDS:
        # `fit.free.initial.I.start` is the key `start` of the entry `initial.I`.
        field = study_key.pop()
        return [task, table, ".".join(study_key), field]
    return [task, table, ".".join(study_key)]


def _table_at(document: Document, path: list[str]) -> Document | None:
    """It is made if it is missing. `None` if a value stands in the way."""
    table = document
    for name in path:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            return None
    return table


def value_key(key: str) -> str | None:
    """The key of the whole value, if `key` goes on into one."""
    match key.split("."):
        case ["policy", rule, name, _, *_]:
            return f"policy.{rule}.{name}"
        case ["parameters" | "initial" as table, name, _, *_]:
            return f"{table}.{name}"
        case ["network", "mobility", _, *_]:
            return "network.mobility"
        case ["strata", "contacts", _, *_]:
            return "strata.contacts"
        case ["strata", "layers", name, _, *_]:
            return f"strata.layers.{name}"
        case ["inputs", name, "values" | "scale" as part, _, *_]:
            return f"inputs.{name}.{part}"
    return None


def _reaches_inside(document: Document, key: str) -> bool:
    """Whether the key picks from a value that the study already has, in the file or by default."""
    whole_key = value_key(key)
    if whole_key is None:
        return False
    parts = key.split(".")
    for length, part in enumerate(parts):
        if part in _FILE_OPTIONS and is_file_table(_node_at(document, parts[:length])):
            return False
    if key.endswith(".*") or key.startswith(("initial.", "inputs.")):
        return True
    if whole_key == "network.mobility":  # a compartment that is left out stays put
        return False
    is_weight = parts[0] == "parameters" and _node_at(document, ["strata", "layers", parts[1]])
    return bool(is_weight) or _node_at(document, whole_key.split(".")) is not None


def _node_at(document: Document, path: list[str]) -> TomlValue:
    node: TomlValue = document
    for name in path:
        node = node.get(name) if isinstance(node, dict) else None
    return node
