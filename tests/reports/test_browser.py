"""Reports in a real browser: all renders, nothing is fetched, and users' text stays text."""

import os
import shutil

import numpy as np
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


def cut_off(page, width):
    """What reaches past the edge, be it in a box that scrolls, with every fold open."""
    page.set_viewport_size({"width": width, "height": 800})
    return page.evaluate(
        """() => {
            document.querySelectorAll('details').forEach(each => each.open = true);
            return [...document.querySelectorAll('body *')]
                .filter(each => each.getBoundingClientRect().right > innerWidth)
                .map(each => each.tagName + each.textContent.slice(0, 40));
        }"""
    )


def test_long_equations_and_wide_tables_fit_a_phone(browser, tmp_path):
    def rate(t, x, p):
        force = p.transmission * x.susceptible * (x.infectious + p.relative * x.asymptomatic)
        season = np.where(t < 2, 1 + p.amplitude * np.cos(2 * np.pi * t / 365) * x.infectious, 1)
        return season * force / (x.susceptible + x.infectious + x.asymptomatic) ** 1.5

    model = ed.Model.from_transitions(
        [("susceptible", "infectious", rate)],
        initial={"susceptible": 1e6, "infectious": 1e4, "asymptomatic": 1e3},
        parameters={"transmission": 0.1, "relative": 0.5, "amplitude": 0.001},
    )
    swept = ed.sweep(model, {"relative": [0.1, 0.2]}, paths=20, seed=1, error=None)
    page = browser.new_context(offline=True).new_page()
    page.goto(swept.report(tmp_path / "report.html").as_uri())
    assert not any(cut_off(page, width) for width in (1280, 700, 400))
    page.set_content(model.describe()._repr_html_())
    assert not cut_off(page, 400)
    page.set_content(f"<div style='white-space: nowrap'>{'wide ' * 50}<b>text</b></div>")
    assert cut_off(page, 400)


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
        assert not cut_off(page, width)
        assert page.evaluate(
            "document.images.length && [...document.images].every(i => i.naturalWidth > 300)"
        )
        assert page.evaluate(
            "[...document.querySelectorAll('math')].every(m => m instanceof MathMLElement && "
            "m.getBoundingClientRect().height > 10)"
        )
