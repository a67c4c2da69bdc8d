"""The report in headless Chromium."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


@pytest.fixture(scope="module")
def browser(report, tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in (*FLAGS, *as_root, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(flag)
    # Away from its figures, as when it is mailed.
    alone = tmp_path_factory.mktemp("mailed") / "report.html"
    shutil.copy(report[0], alone)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        opened.get(alone.as_uri())
        yield opened


def test_the_page_needs_no_other_file(browser, report):
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(report) - 1 and all(widths)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []


def test_users_text_stays_text(browser, pricer):
    shown = [cell.text for cell in browser.find_elements(By.CSS_SELECTOR, "#price-table bdi, #assets bdi")]
    assert shown == [*pricer.ids, *pricer.factors]
    assert browser.find_element(By.CSS_SELECTOR, "#notes li").text == "Ignored the column <u>."


def test_every_link_leads_to_a_section(browser):
    targets = browser.execute_script("return [...document.links].map(link => link.getAttribute('href'))")
    assert len(targets) >= 8
    assert all(len(browser.find_elements(By.CSS_SELECTOR, target)) == 1 for target in set(targets))


@pytest.mark.parametrize("width", [1280, 500])
def test_the_summary_is_on_the_first_screen_and_the_page_fits(browser, width):
    browser.set_window_size(width, 900)
    assert browser.find_element(By.ID, "summary").location["y"] < 300
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
