"""The app in Chromium. Set APP_SCREENSHOTS to a folder to keep a picture of each step."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from numpyro_models.app.uploads import MAX_MB
from numpyro_models.tms import mapping

PATIENCE = 300  # seconds, for a busy machine
HOSTILE = "<img src=x onerror=document.title='run'>"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture(scope="module")
def address(browser, tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    log = tmp_path_factory.mktemp("app") / "log"
    command = [sys.executable, "-c", f"from numpyro_models.app import serve; serve(port={port})"]
    with log.open("w") as file, subprocess.Popen(command, stderr=file) as process:
        try:
            deadline = time.monotonic() + PATIENCE
            while "running on" not in log.read_text():
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            assert f"running on http://127.0.0.1:{port}" in log.read_text()
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()
    assert "Traceback" not in log.read_text(), log.read_text()


@pytest.fixture
def visit(browser, address):
    pages = []

    def open_page():
        # Without a GPU, animations cost more than the fit does.
        page = browser.new_page(viewport={"width": 1400, "height": 1200}, reduced_motion="reduce")
        pages.append(page)
        page.set_default_timeout(PATIENCE * 1000)
        page.goto(address)
        expect(page.locator("#status")).to_contain_text("Upload a file")
        return page

    yield open_page
    for page in pages:
        page.context.close()


def photograph(page, name):
    if folder := os.environ.get("APP_SCREENSHOTS"):
        page.wait_for_timeout(1000)
        page.screenshot(path=Path(folder, f"{name}.png"))


def press(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).click()


def upload(page, name, content):
    page.set_input_files("#upload", {"name": name, "mimeType": "text/csv", "buffer": content})


def test_from_the_sample_to_the_report(visit):
    page = visit()
    status = page.locator("#status")
    press(page, "Use the simulated sample")
    expect(page.locator("#findings")).to_contain_text("245 usable pulses at 49 targets")
    expect(page.locator("#rows")).to_contain_text("Grid (0, 0)")
    photograph(page, "data")
    page.select_option("#field", "leroux")
    press(page, "Effects")
    page.select_option("#fixed", "tilt")
    press(page, "Priors")
    page.fill("#field_sd_threshold", "3.5")
    page.locator("#field_sd_threshold").blur()
    press(page, "Fit the model")
    expect(status.locator(".progress-bar")).to_be_visible()

    # The page answers during the fit.
    press(page, "Residuals", "tab")
    expect(page.locator("#residuals")).to_contain_text("Fit a model first")
    expect(status.locator(".progress-bar")).to_be_visible()
    photograph(page, "progress")

    expect(status).to_contain_text(re.compile("converged.*Leroux field.*Intercept, tilt"))
    expect(page.locator("#maps img")).to_have_count(2)
    page.fill("#threshold", "-5")
    press(page, "Exceedance probability")
    expect(status).to_contain_text("Give a positive amplitude")
    page.fill("#threshold", "700")
    press(page, "Exceedance probability")
    expect(page.locator("#maps")).to_contain_text(re.compile(r"exceeds 700 with probability 0\.\d"))
    photograph(page, "maps")
    with page.expect_download() as download:
        page.click("#report")
    report = Path(download.value.path()).read_text()
    for words in ("These data are simulated", "exceeds 700", "field_sd_threshold = 3.5"):
        assert words in report
    for tab, output, words in [
        ("Residuals", "residuals", "WAIC"),
        ("Summary", "parameters", "rho"),
    ]:
        press(page, tab, "tab")
        expect(page.locator(f"#{output}")).to_contain_text(words)
        photograph(page, output)

    other = visit()
    press(other, "Maps", "tab")
    expect(other.locator("#questions")).to_contain_text("Fit a model to see")
    expect(other.locator("#findings")).to_be_empty()


@pytest.mark.validate
def test_uploads_and_their_errors(visit):
    page = visit()
    status = page.locator("#status")
    press(page, "Fit the model")
    expect(status).to_contain_text("Upload a file first")
    upload(page, "huge.csv", bytes(MAX_MB * 2**20 + 1))
    expect(page.locator("#upload_progress")).to_contain_text(f"over the limit of {MAX_MB} MB")

    table = mapping.simulate(side=3).table.rename(columns={"mep": "size", "tilt": HOSTILE})
    table.loc[:4, ["size", "target"]] = 0, HOSTILE
    upload(page, "mine.csv", table.to_csv(index=False).encode())
    expect(status).to_contain_text("mine.csv has no column 'mep'")
    press(page, "Columns")
    page.select_option("#column_mep", "size")
    expect(status).to_contain_text(re.compile("mine.csv: 5 of 45 .* zero.*floor .under Signal"))
    photograph(page, "error")
    press(page, "Signal")
    page.fill("#floor", "5")
    page.locator("#floor").blur()
    expect(page.locator("#rows")).to_contain_text(HOSTILE)
    assert page.title() == "TMS motor mapping" and not page.locator("img[src=x]").count()

    press(page, "Fit the model")
    expect(status.locator(".progress-bar")).to_be_visible()
    press(page, "Stop")
    expect(status).to_contain_text("The fit was stopped")
