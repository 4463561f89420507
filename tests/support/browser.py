"""Headless Chromium on loopback, through Selenium."""

import os
import shutil
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import pytest

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
)


@contextmanager
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs a browser: apt-get install chromium chromium-driver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    # No name resolves, so the browser can reach nothing but the address under test.
    rule = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    for flag in (*_FLAGS.split(), rule, *["--no-sandbox"] * (os.getuid() == 0)):
        options.add_argument(flag)
    direct = patch.dict(os.environ, no_proxy="localhost,127.0.0.1")
    with direct, webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield SimpleNamespace(
            open=chrome.get,
            evaluate=lambda expression: chrome.execute_script(f"return {expression}"),
            chrome=chrome,
        )
