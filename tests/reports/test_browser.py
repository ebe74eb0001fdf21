"""Reports in a real browser: all renders, nothing is fetched, and users' text stays text."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

import epidrift as ed

SCRIPT, DOLLAR = "<script>document.title='run'</script>", "$x_{"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.mark.parametrize("experiment", [ed.simulate, ed.compare, ed.convergence])
def test_a_report_renders_offline_wide_and_narrow(browser, tmp_path, experiment):
    model = ed.Model(
        lambda t, x, p: -p["<b>&amp;"] * x,
        lambda t, x, p: {"\\end{": {DOLLAR: x[DOLLAR] / 2}},
        initial={SCRIPT: 1, DOLLAR: 2},
        parameters={"<b>&amp;": 1},
        t_end=1,
        name=SCRIPT,
        time_unit=DOLLAR,
        state_unit="$\\nonsense$",
    )
    options = {} if experiment is ed.simulate else {"solvers": "compiled:euler"}
    report = experiment(model, seed=1, **options).report(tmp_path / "report.html")

    page, requests = browser.new_context(offline=True).new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert page.locator("script, b").count() == 0
    assert SCRIPT in page.title()
    assert SCRIPT in page.inner_text("h1")
    equations = "".join(page.locator("math").all_text_contents())
    assert all(name in equations for name in (SCRIPT, DOLLAR, "<b>&amp;", "\\end{"))
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(
            "document.images.length && [...document.images].every(i => i.naturalWidth > 300)"
        )
        assert page.evaluate(
            "[...document.querySelectorAll('math')].every(m => m instanceof MathMLElement && "
            "m.getBoundingClientRect().height > 10)"
        )
