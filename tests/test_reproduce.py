"""Verdicts are computed from the findings, and misses reach the report as hits do."""

import json

import numpy as np
import pandas as pd
import pytest

from hybridjax.papers.banos2015 import _change
from hybridjax.papers.claims import AS_PRINTED, UNDER_A_READING, Chapter, Finding, agreement
from hybridjax.papers.portugal import check_fit


@pytest.mark.parametrize(
    ("published", "ours", "holds"),
    [
        ("4.0983", 4.09839, True),
        ("4.0983", 4.0985, False),
        ("9,112.77", 9112.765, True),
        ("394,130", 394_132, False),
        ("1.0", float("nan"), False),
    ],
)
def test_a_number_agrees_to_its_last_printed_digit(published, ours, holds):
    assert agreement(published, ours).holds == holds


@pytest.mark.parametrize(
    ("printed", "mended", "verdict", "reading"),
    [
        (2.0, 2.0, "reproduced", ""),
        (3.0, 2.0, "reproduced under a stated reading", "A sign is mended."),
        (3.0, 4.0, "not reproduced", "A sign is mended."),
    ],
)
def test_a_verdict_follows_from_the_readings_and_shows_them_all(printed, mended, verdict, reading):
    chapter = Chapter("A source", "A subject", {"mended": "A sign is mended."})
    chapter.number("A number", "2.00", {AS_PRINTED: printed, "mended": mended})
    ours = f"{printed:.2f} (as printed); {mended:.2f} (mended)"
    assert chapter.claims == [("A number", "2.00", ours, verdict, reading)]


def test_claims_on_the_same_runs_get_one_reading():
    chapter = Chapter("A source", "A subject", {"A": "One way.", "B": "Another."})
    holds = {"first": "A", "second": "A", "third": "B"}
    readings = [AS_PRINTED, "A", "B"]
    chapter.check_together(
        "All", [(claim, "", {name: Finding("", name == own) for name in readings}) for claim, own in holds.items()]
    )
    assert [claim.verdict for claim in chapter.claims] == [UNDER_A_READING, UNDER_A_READING, "not reproduced"]
    assert [score[1:] for score in chapter.scores] == [(AS_PRINTED, 0, 3), ("A", 2, 3), ("B", 1, 3)]


@pytest.mark.parametrize(
    ("change", "noise", "expected"),
    [
        (-0.0006, 0.0, [False, True, False]),
        (-0.0174, 0.0, [False, True, False]),
        (-0.03, 0.001, [True, False, False]),
        (-0.019, 0.001, [None, None, False]),
        (0.0, 0.01, [None, None, None]),
    ],
)
def test_one_change_never_passes_two_directions(change, noise, expected):
    after = 1 + change + noise * np.sqrt(2) * np.array([-1, 1])
    assert [_change(after, np.ones(1), way).holds for way in ("lower", "unchanged", "higher")] == expected


def test_a_claim_on_absent_data_is_not_given_a_verdict(monkeypatch, tmp_path):
    monkeypatch.setenv("HYBRIDJAX_DATA", str(tmp_path))
    chapter = Chapter("A source", "A subject", {})
    check_fit(chapter, "Table 1", {}, "A caption")
    assert {claim.verdict for claim in chapter.claims} == {"not checked"}
    assert "portugal-dgs" in chapter.claims[0].reading


def test_the_main_paper(command, tmp_path):
    command("reproduce", "--source", "cantin2022", "--out", tmp_path)
    claims = pd.read_csv(tmp_path / "claims.csv", dtype=str).set_index("claim")
    assert claims.loc["R0 at p = 0.675, u = 0", "verdict"] == "reproduced"
    assert claims.loc["Table 3: R0 in regions 1 to 3", "verdict"] == "reproduced under a stated reading"
    assert claims.loc["Scenario 2: the periods of confinement", "ours"].count("4.8 to 14.3 (added steps)")
    scores = pd.read_csv(tmp_path / "readings.csv").query("claims == 'The scenarios'").set_index("reading")
    assert scores["passes"][:3].to_dict() == {"as printed": 3, "p = 0.1": 7, "added steps": 11}
    assert set(scores["out_of"]) == {13}
    counts = json.loads((tmp_path / "summary.json").read_bytes())["verdicts"]
    assert {verdict: n for verdict, n in counts.items() if n} == claims["verdict"].value_counts().to_dict()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") >= 5
    assert counts["not reproduced"] > 0
    assert all(f">{verdict}<".lower() in page.lower() for verdict in claims["verdict"])
