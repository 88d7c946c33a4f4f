"""Programs keep working, and stored files keep opening."""

import json
import re
from collections import defaultdict
from pathlib import Path

import interface
import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.calibration.data.loading import load_data
from hybridjax.errors import one_of
from hybridjax.study.options import options_for
from hybridjax.study_files import policy_table, schema
from hybridjax.sweeps.plan import Plan

TESTS = Path(__file__).parent
STORED = TESTS / "format-1"


def test_the_public_interface_is_the_recorded_one():
    """A line of interface.txt may gain an optional argument. None may go, or change in any other way."""
    assert interface.lines() == (TESTS / "interface.txt").read_text(encoding="utf-8").splitlines()


def test_the_manual_lists_every_public_name():
    listed = set(re.findall(r"\w+", (TESTS.parent / "docs/api.md").read_text(encoding="utf-8")))
    assert set(hj.__all__) - listed == set()


def test_a_stored_result_runs_again_to_the_same_tables(cli, tmp_path):
    cli("simulate", STORED / "result/study.toml", "--out", tmp_path)
    for name in ["trajectory.csv", "decisions.csv"]:
        then = pd.read_csv(STORED / "result" / name)
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name)[then.columns], then, rtol=1e-6)
    then, now = (json.loads((folder / "summary.json").read_bytes()) for folder in (STORED / "result", tmp_path))
    assert then.keys() <= now.keys()
    for key in then.keys() - {"versions", "format_version"}:
        assert now[key] == (pytest.approx(then[key]) if isinstance(then[key], float | dict) else then[key])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("regions", {"parameters.f": 0.25, "policy.confinement.threshold.Évora": 0.2, "policy.masks.value": 0.5}),
        ("own-model", {"parameters.beta.old": [0.2, 0.1], "parameters.mu": 0.1}),
        ("data", {"network.weights": [0.25]}),
        ("cities", {"policy.flights.day": 0.5, "network.mobility.I": 0.1}),
        ("lattice", {"network.weights": [4.0] * 48}),
        ("settled", {"strata.contacts.0.1": 1, "inputs.given.values": [5.5, 8, 9, 12]}),
        ("town", {"initial.I": 5}),
        (
            "campaign",
            {
                "initial.S.old.no": 700,
                "initial.I.young.no": 1.5,
                "network.weights": [0.25],
                "strata.layers.school.0.0": 1.5,
                "inputs.index.scale": 2,
                "inputs.visits.values": [1, 3, 1, 1],
                "inputs.reported.values": [5.5, 8, 9],
                "policy.lockdown.not_before": 7,
            },
        ),
    ],
)
def test_stored_studies_open(name, values):
    study = hj.load(STORED / f"{name}.toml")
    for key, value in values.items():
        np.testing.assert_allclose(study.get(key), value)


def test_stored_studies_reach_their_data_and_designs():
    study = hj.load(STORED / "data.toml")
    assert list(load_data(study, options_for(study, "fit")["observations"]).series[0].values) == [5.5, 7, 8]
    assert list(Plan(study).design.columns(0, 2)["parameters.beta"]) == [0.2, 0.4]
    assert Plan(hj.load(STORED / "regions.toml")).design.size == 4
    study = hj.load(STORED / "reports.toml")
    *_, levels_in_b, listed = load_data(study, options_for(study, "fit")["observations"]).series
    assert (set(levels_in_b.values), list(listed.values[-3:])) == ({20}, [3, 1, 1])
    study = hj.load(STORED / "survey.toml")
    young, old, _ = load_data(study, options_for(study, "fit")["observations"]).series
    assert (list(young.values), list(old.trials)) == ([3, 9], [25, 30])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_study_key_is_in_a_stored_file(monkeypatch):
    used = defaultdict(set)

    def noted(kind, name, readers, prefix):
        """By the keys that its table takes. Those that all threshold rules share count once."""
        shared = policy_table._THRESHOLD_KEYS.keys()
        for keys in [shared, readers.keys() - shared] if shared <= readers.keys() else [readers]:
            used[frozenset(keys)].add(name)
        return one_of(kind, name, readers, prefix)

    monkeypatch.setattr(schema, "one_of", noted)
    for path in STORED.glob("*.toml"):
        hj.load(path)
    assert len(used) > 30
    assert [sorted(keys - names) for keys, names in used.items() if keys - names] == []
