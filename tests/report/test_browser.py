"""The pages in Chromium."""

import shutil

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import mphase_gpu as mp
from tests.conftest import mphase

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=document.title=1></script><b>%{x}"


@pytest.fixture(scope="module")
def browser():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert binary and driver, "These tests need Debian's chromium and chromium-driver."
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, days = tmp_path_factory.mktemp("pages"), {"YEAR": 252, "B": 20, MARKUP: 20}
    bars = [mp.datasets.minute_bars(count, count).assign(symbol=name) for name, count in days.items()]
    pd.concat(bars).drop(columns="phase").to_parquet(folder / "all.parquet")
    assert mphase("decode", folder / "all.parquet", "--out", folder / "out").exit_code == 0
    return folder / "out"


def visit(browser, path, width=1280):
    metrics = {"width": width, "height": 1100, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get(path.as_uri())
    WebDriverWait(browser, 60).until(lambda _: browser.find_elements(By.CSS_SELECTOR, "#chart[data-ready]"))
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
    assert (
        browser.execute_script("return performance.getEntriesByType('resource').filter(r => /^http/.test(r.name))")
        == []
    )
    return browser.find_element(By.ID, "chart")


def span(browser):
    return browser.execute_script("return chart.layout.xaxis.range")


def texts(browser, selector):
    return [
        each.get_attribute("textContent")
        for each in browser.find_elements(By.CSS_SELECTOR, selector)
        if each.is_displayed()
    ]


def test_the_pointer_shows_a_row_and_a_click_zooms_to_its_segment(browser, out):
    assert (out / "YEAR/report.html").stat().st_size < 6e6
    chart = visit(browser, out / "YEAR/report.html")
    whole, labels = span(browser), pd.read_csv(out / "YEAR/labels.csv")
    assert texts(browser, ".finding p")[0].startswith(f"Now in phase {labels['phase'].iloc[-1]}")
    webdriver.ActionChains(browser).move_to_element_with_offset(chart, 0, -150).pause(0.5).perform()
    when, _, *values = texts(browser, ".hovertext tspan.line")
    time, basis = when.split(" (")
    assert basis == "hindsight)"
    (row,) = np.flatnonzero(labels["time"].str.startswith(time))
    assert values[0].startswith("price: ")
    assert values[-1] == f"probability of phase 1: {labels['probability_1'][row]:.0%}"
    webdriver.ActionChains(browser).click().perform()
    WebDriverWait(browser, 20).until(lambda _: span(browser) != whole)
    segment = pd.read_csv(out / "YEAR/segments.csv").query("start <= @row < stop").iloc[0]
    left, right = span(browser)
    assert left < segment["start"] and segment["stop"] - 1 < right < left + 1.2 * segment["rows"] + 5
    browser.find_element(By.ID, "whole").click()
    WebDriverWait(browser, 20).until(lambda _: span(browser) == whole)


def test_the_market_zooms_searches_and_sorts(browser, out):
    chart = visit(browser, out / "index.html")
    whole = span(browser)
    webdriver.ActionChains(browser).move_to_element_with_offset(chart, 0, 60).click_and_hold().move_by_offset(
        100, 0
    ).move_by_offset(100, 0).release().perform()
    WebDriverWait(browser, 20).until(lambda _: np.ptp(span(browser)) < np.ptp(whole) / 3)
    browser.find_element(By.XPATH, """//summary[.="Each stock's history"]""").click()
    for _ in range(2):
        browser.find_element(By.XPATH, "//button[.='rows']").click()
    assert texts(browser, "details tbody td:first-child")[0] == "YEAR"
    browser.find_element(By.CSS_SELECTOR, ".today input").send_keys("onerror")
    assert texts(browser, ".today tbody td:first-child a") == [MARKUP]


@pytest.mark.parametrize("width", [1280, 375])
def test_a_name_stays_text_and_no_page_is_wider_than_the_screen(browser, out, width):
    for path in (out / "index.html", next(out.glob("*img*/report.html"))):
        visit(browser, path, width)
        assert browser.title != "1" and not browser.find_elements(By.CSS_SELECTOR, "img[src=x], b")
        assert MARKUP in browser.find_element(By.TAG_NAME, "body").text
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    visit(browser, out / "index.html", width)
    assert any(MARKUP[:7] in label for label in texts(browser, ".y2tick text"))
