"""Runs the Python in the README and the manual. The blocks of a page share their names."""

import re
import runpy
import shutil

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

from tests.harness import array, assert_close, assert_mean, spin_law
from tests.processes import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = {page: re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M) for page in PAGES}


def plants(page):
    y, same = page["plants"]["weight"].to_numpy(), np.kron(np.eye(3), np.ones((10, 10)))
    noise = np.arange(0.2, 2, 0.005)

    def log_evidence(spread, rows=slice(None)):
        values, basis = np.linalg.eigh((4 + spread**2 * same)[rows][:, rows])
        logs = stats.norm.logpdf(basis.T @ (y[rows] - 5), 0, np.sqrt(values + noise[:, None] ** 2))
        return special.logsumexp(logs.sum(1) + stats.halfnorm.logpdf(noise))

    def loo(spread):
        return sum(log_evidence(spread) - log_evidence(spread, kept) for kept in np.eye(30) == 0)

    assert page["posterior"].exactness == "proved"
    assert_close(page["bayes_factor"].log(), log_evidence(0.5) - log_evidence(0), atol=0.014)
    assert_close(page["loo"]["elpd_diff"]["one mean"], loo(0.5) - loo(0), atol=0.2)
    assert_close([page["bayes_factor"], loo(0.5) - loo(0)], [5.6, 2.4], atol=0.1)
    assert_close([page["helps"].mean(), page["heavier"].mean()], [0.94, 2 / 3], atol=0.015)
    assert log_evidence(10) < log_evidence(0)
    assert_close(loo(10), loo(0.5), atol=0.3)


def schools(page):
    y, errors, tau = array(page["reported"]), array(page["errors"]), np.arange(0.005, 100, 0.01)
    variances = errors**2 + tau[:, None] ** 2
    precision = (1 / variances).sum(1) + 1 / 25
    mu = (y / variances).sum(1) / precision
    logs = (
        mu**2 * precision - np.log(precision) - (y**2 / variances + np.log(variances)).sum(1)
    ) / 2
    shares = special.softmax(logs + stats.halfcauchy(0, 5).logpdf(tau))
    assert page["posterior"].exactness == "proved"
    assert_mean(page["exact"]["effect"][:, 0], shares @ (mu + tau**2 / variances[:, 0] * (28 - mu)))
    assert_mean(page["exact"]["tau"] < 0.25, shares[:25].sum())
    assert_close(shares[:25].sum(), 0.05, atol=0.005)
    assert_close((array(page["exact"]["effect"]).argmax(1) == 0).mean(), 0.2, atol=0.05)
    assert page["nuts"]["tau"].min() > np.interp(0.01, shares.cumsum(), tau)


def pumps(page):
    log_rate, centre = np.linspace(-9, 5, 281), np.linspace(-7, 5, 61)[:, None, None]
    spread = np.geomspace(0.3, 15, 60)
    rates = np.exp(log_rate)[:, None] * array(page["hours"])
    each = stats.norm.pdf(log_rate, centre, spread[:, None]) @ stats.poisson.pmf(
        array(page["failures"]), rates
    )
    mass = each.prod(-1) * stats.norm.pdf(centre[..., 0], 0, 10) * spread / (1 + spread**2)
    for draws in (page["spreads"][15:].mean(0), page["direct"]["spread"]):
        assert_mean(draws, mass.sum(0) @ spread / mass.sum(), sees=0.1)


def stars(page):
    assert abs(page["truncated"].weight + 1.2) < 0.15  # the standard error is about 0.05
    assert page["plain"].weight > -0.9
    assert_close(page["loc"].grad, 200**-2, rtol=0.15, atol=0)


def doses(page):
    # SciPy's multivariate_normal.cdf agrees to 10%, and takes a minute.
    assert_close(page["rising"].log_normalizer.exp(), 1 / 5e9, rtol=0.1, atol=0)
    # For a normal on a fixed set, d mean / d loc is the covariance times the base's precision.
    covariance = np.cov(array(page["curves"]).T)[20]
    slopes = covariance @ array(page["curve"].precision_matrix @ page["gain"])
    assert_close(page["readings"].grad, slopes, atol=0.05)


def committee(page):
    law = spin_law(array(page["couplings"] + page["couplings"].T), array(page["fields"]))
    margins = 2 * np.array([code.bit_count() for code in range(1024)]) - 10
    assert_close(page["exact"], law @ margins)
    assert_mean(page["weighted"], law @ margins, sees=0.2)
    assert page["weighted"].var() < 0.9 * page["plain"].var()
    yang = np.interp(array(page["strength"]), array(page["line"]), array(page["yang"]))
    assert_mean(page["magnetisation"][:, 4:], yang[4:])


TUTORIALS = {
    "posterior": plants,
    "pooling": schools,
    "gibbs": pumps,
    "training": stars,
    "multivariate": doses,
    "perfect": committee,
}


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(CODE[page]))
    names = runpy.run_path(str(script), run_name="page")
    pyplot.close("all")
    pictures = list(tmp_path.glob("*.png"))
    for picture in pictures:
        assert f"]({picture.name})" in page.read_text()
        if request.config.getoption("--keep-pictures"):
            shutil.copy(picture, page.parent)
    if page.parent.name == "tutorials":
        assert pictures
        TUTORIALS[page.stem](names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)$", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_reference_says_what_the_docstrings_say():
    written = runpy.run_path(str(ROOT / "docs/reference.py"))["page"]()
    assert (ROOT / "docs/reference.md").read_text() == written, "run make reference"
