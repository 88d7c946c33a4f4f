"""Scenario 1's atlas from the installed command, and its map in a browser."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import reference

import hybridjax as hj

T1, T2 = "policy.protection.threshold", "policy.confinement.threshold"
LOWER, UPPER = np.array([0.005, 0.01]), np.array([0.06, 0.08])


def opened(browser, folder):
    from selenium.webdriver.support.wait import WebDriverWait

    browser.get((folder / "report.html").as_uri())
    WebDriverWait(browser, 20).until(lambda _: browser.find_element("id", "readout").text)


def readout(browser):
    rows = browser.find_elements("css selector", "#readout tr")
    return {row.find_element("tag name", "th").text: row.find_element("tag name", "td").text for row in rows}


def test_scenario_1(browser, command, tmp_path):
    from selenium.webdriver import ActionChains, Keys

    command("atlas", "scenario-1", "--vary", f"{T1}=0.005:0.06", "--vary", f"{T2}=0.01:0.08", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    cells = pd.read_csv(tmp_path / "cells.csv")
    lower, upper = (cells[[f"{T1}.{end}", f"{T2}.{end}"]].to_numpy() for end in ("lower", "upper"))
    assert summary["complete"]
    assert summary["cost"] == pytest.approx(0.103770, abs=5e-7)
    assert np.prod(upper - lower, axis=1).sum() == pytest.approx(np.prod(UPPER - LOWER), rel=1e-12)

    points = np.random.default_rng(0).uniform(LOWER, UPPER, (1000, 2))
    holds = ((lower <= points[:, None]) & (points[:, None] < upper)).all(axis=2)
    assert (holds.sum(axis=1) == 1).all()
    study = hj.load("scenario-1")
    measured = jax.jit(lambda point: hj.simulate(study.set({T1: point[0], T2: point[1]})).measures())
    simulated = pd.DataFrame([jax.device_get(measured(point)) for point in points]).astype(float)
    np.testing.assert_allclose(cells.iloc[holds.argmax(axis=1)][simulated.columns], simulated, rtol=1e-6)

    assert (tmp_path / "report.html").stat().st_size < 3e6
    opened(browser, tmp_path)
    assert readout(browser)["Cost"] == "0.1038"
    canvas, story = browser.find_element("id", "cells"), browser.find_element("id", "story")
    best_peak = float(story.get_attribute("data-peak"))
    ActionChains(browser).move_to_element_with_offset(canvas, 150, -100).perform()
    pointed = cells.iloc[int(browser.find_element("id", "readout").get_attribute("data-cell"))]
    assert pointed[f"{T1}.lower"] > 0.04
    assert pointed[f"{T2}.upper"] > 0.06
    assert float(readout(browser)["Peak infected"]) == pytest.approx(pointed["peak_infected"], rel=1e-3)
    assert float(story.get_attribute("data-peak")) == best_peak
    ActionChains(browser).click().perform()
    assert float(story.get_attribute("data-peak")) == pytest.approx(pointed["peak_infected"], rel=0.02)

    for field, value in zip(browser.find_elements("css selector", "#point input"), ["0.011", "0.022"], strict=True):
        field.send_keys(Keys.CONTROL, "a")
        field.send_keys(value, Keys.TAB)
    assert float(readout(browser)["Peak infected"]) == pytest.approx(reference.scenario(0.011, 0.022).max(), rel=1e-3)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []


def test_one_key_and_text_that_stays_text(browser, cli, tmp_path):
    name = "</script><img src=x onerror=alert(1)>"
    (tmp_path / "mine.toml").write_text(
        'model = "sir"\ntimeline = { end = 120, every = 7, date = 2021-03-01 }\n'
        f'parameters = {{ beta = 0.3, gamma = 0.1 }}\ninitial = {{ S = 1e5, I = 10 }}\noutcomes."{name}" = "final(R)"\n'
        'policy.lockdown = { measure = "I", threshold = 500, parameter = "beta", value = 0.2 }\n'
    )
    cli("atlas", tmp_path / "mine.toml", "--vary", "policy.lockdown.threshold=50:9000", "--out", tmp_path / "out")
    opened(browser, tmp_path / "out")
    assert name in readout(browser)
    assert browser.find_elements("css selector", "#atlas img") == []
    assert browser.get_log("browser") == []
