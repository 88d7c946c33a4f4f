"""Study files with models of their own, and the parser of rate expressions."""

import random

import numpy as np
import pytest
import reference

import hybridjax as hj
from hybridjax.models.expressions import Expression, constant
from hybridjax.models.reads import parameter_names
from hybridjax.study_files.document import bundled, read_document
from hybridjax.study_files.load import build

SEASONAL = """
[model]
compartments = ["S", "I"]
flows = [
  { from = "S", to = "I", rate = "beta * (1 + 0.5 * cos(2 * pi * t / 10)) * S * I / N" },
  { from = "I", to = "S", rate = "lambda * I^1.1" },
]
[timeline]
end = 20
[parameters]
beta = 0.6
lambda = "1/8"
[initial]
S = 990
I = 10
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_in_a_study_file(tmp_path, encoding):
    def slope(t, x, _):
        return 0.6 * (1 + 0.5 * np.cos(np.pi * t / 5)) * (1000 - x) * x / 1000 - x**1.1 / 8

    (tmp_path / "sis.toml").write_text(SEASONAL, encoding=encoding, newline="\r\n")
    expected = reference.piecewise(slope, [10], [0, 20], [0], [20])
    assert hj.simulate(hj.load(tmp_path / "sis.toml")).total()[-1] == pytest.approx(expected.item(), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - 2 - 3", -4),
        ("2^3**2", 512),
        ("-2^2", -4),
        ("2 * -3 + 8/4/2", -5),
        ("max(1, exp(0) + .5e1)", 6),
        ("2^-1", 0.5),
    ],
)
def test_arithmetic(text, value):
    assert constant("x", text) == value


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "S.real",
        "S[0]",
        "open(1)",
        "S I",
        "",
        "(S",
        "S +",
        "min(S)",
        "(" * 100 + "S" + ")" * 100,
        "S+" * 2000 + "S",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(hj.InputError):
        Expression(text)


def test_random_expressions_end_in_a_model_or_a_clear_error():
    rng, accepted = random.Random(0), 0
    pieces = [*"SIaN+-*/^(),.t0", "1e400", "2.5", "exp(", "mixed(", "max(", " ", "é", "'", "**", "keys", "_x", "²"]
    for _ in range(3000):
        try:
            model = hj.Model(["S", "I"], [hj.Flow("S", "I", "".join(rng.choices(pieces, k=rng.randint(1, 6))))])
        except hj.InputError:
            continue
        accepted += 1
        assert "S" not in parameter_names(model)
    assert accepted > 100


@pytest.mark.parametrize("name", ["scenario-1", "isere", "portugal", "own"])
def test_damaged_studies_end_in_a_study_or_a_clear_error(name, tmp_path):
    (tmp_path / "own.toml").write_text(SEASONAL)
    rng, outcomes = random.Random(1), set()
    junk = [
        -1,
        0,
        1.5,
        1e300,
        10**30,
        float("nan"),
        "",
        "x",
        "1/0",
        True,
        [],
        [[]],
        [1, "a"],
        [[1], [1, 2]],
        {},
        {"a": {}},
    ]
    for _ in range(250):
        node = document = read_document(tmp_path / "own.toml" if name == "own" else name)
        while True:
            key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if not (isinstance(node[key], dict | list) and node[key]) or rng.random() < 0.25:
                break
            node = node[key]
        node[key] = rng.choice(junk)
        if rng.random() < 0.1:
            del node[key]
        try:
            outcomes.add(type(build(document)))
        except hj.InputError as error:
            outcomes.add(type(error))
    assert outcomes == {hj.Study, hj.InputError}


@pytest.mark.parametrize("name", ["scenario-1", "portugal", "own"])
def test_damaged_text_ends_in_a_study_or_a_clear_error(name, tmp_path):
    rng, outcomes = random.Random(2), set()
    for _ in range(300):
        content = bytearray((SEASONAL if name == "own" else bundled()[name]).encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 5)] = rng.choices(b"019.,-=[]{}\"'#\n\\ e\xff\x00", k=rng.randint(0, 2))
        (tmp_path / "damaged.toml").write_bytes(content)
        try:
            outcomes.add(type(hj.load(tmp_path / "damaged.toml")))
        except hj.InputError as error:
            outcomes.add(type(error))
    assert outcomes == {hj.Study, hj.InputError}


SIR = 'model = "sir"\ntimeline.end = 1\nparameters = { beta = 1, gamma = 1 }\ninitial.I = 1\n'
DEEP = ".a" * 3000  # enough to be refused, and too little to exhaust the memory if it ever is not
UNREADABLE = {
    "newer": ("format_version = 2", "newer"),
    "syntax": ("a = = 1", "line 1"),
    "deep list": ("a = " + "[" * 5000, "nested"),
    "deep inline table": ("a = " + "{a = " * 5000, "nested"),
    "deep key": (f"a{DEEP} = = 1", "nested"),
    "deep key from a digit": (f"1{DEEP} = = 1", "nested"),
    "deep quoted key": ('"=#"' + " . 'a'" * 3000 + " = = 1", "nested"),
    "deep header": (f"[a{DEEP}]]", "nested"),
    "deep key in an inline table": (f"b = {{a{DEEP} = = 1}}", "nested"),
    "deep key after a string": (f'b = """\\"""\n#"""\na{DEEP} = = 1', "nested"),
    "many keys": ("a = 1\n" * 60_000, "50,000 keys"),
    "many tables": ("[[a]] # note\n" * 60_000, "50,000 keys or tables"),
    "many rules": (SIR + "".join(f"policy.r{n} = false\n" for n in range(1001)), "policy has 1,001 entries"),
    "many compartments": (SEASONAL.replace('["S", "I"]', str(list(range(1001)))), "compartments has 1,001"),
    "large lattice": (SIR + "network.lattice = [100_000, 100_000]", "2,000,000 cells"),
    "many cities": (SIR + "network.cities = 1_000_000", "network.cities"),
    "large complete network": (SIR + f'regions = {list(range(2001))}\nnetwork.edges = "complete"', "2,000 regions"),
    "large state": (
        SEASONAL.replace('["S", "I"]', str([*"SI", *range(998)])) + "[network]\nlattice = [250, 250]",
        "62,500,000",
    ),
    "large file": ("#" * 20_000_001, "20 MB"),
}


@pytest.mark.parametrize("name", UNREADABLE)
def test_unreadable_files(tmp_path, name):
    text, cause = UNREADABLE[name]
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(hj.InputError, match=cause):
        hj.load(tmp_path / "bad.toml")


def test_dots_in_strings_comments_and_lists_are_no_keys(tmp_path):
    (tmp_path / "dots.toml").write_text(f"{SIR}title = 'a{DEEP}' # b{DEEP}\ninitial.S = {[0.5] * 3000}")
    assert len(hj.load(tmp_path / "dots.toml").regions) == 3000


def test_a_deep_override_and_a_run_too_large_for_any_memory_are_refused():
    with pytest.raises(hj.InputError, match="nested"):
        hj.load("waves", {f"a{DEEP}": 1})
    with pytest.raises(hj.InputError, match=r"GB.*timeline.resolution"):
        hj.simulate(hj.Study(lambda t, x, p: x, np.ones(10**7), {}, hj.Timeline(end=1, resolution=1.1e-6)))


def test_edges_may_give_positions_unless_regions_are_named_by_numbers():
    named = hj.load("scenario-1", {"regions": list("abcde")})
    np.testing.assert_array_equal(named.network.matrix, hj.load("scenario-1").network.matrix)
    with pytest.raises(hj.InputError, match=r"network\.edges.*Unknown region '1'"):
        hj.load("scenario-1", {"regions": ["38", "2", "3", "4", "5"]})
