import runpy
from importlib import import_module

from support import ROOT

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def test_the_page_is_what_the_docstrings_give():
    rendered = runpy.run_path(str(ROOT / "docs" / "generate_api.py"))["render"]()
    assert rendered == PAGE, "docs/api.md is stale: run `make docs`, and commit it"


def test_the_page_has_every_name_that_is_public_at_run_time():
    for package in ("codec", "formats", "service", "validation"):
        for name in import_module(f"todpack.{package}").__all__:
            assert f"\n### {package}.{name}\n" in PAGE, "run `make docs`"
