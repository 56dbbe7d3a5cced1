"""The HTML report: what it says, and how it behaves in a browser."""

import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from femspde.cli import main

MARKUP = "<img src=x onerror=fail()>&</script>"
XY = ("x", "y")


def text_of(path):
    body = re.sub(r"(?s)<(script|style).*?</\1>", "", path.read_text())
    return html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", body))


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("there is no Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.mark.xdist_group("browser")
@pytest.mark.parametrize(
    "bounds", [(5, 45, 9, 48), (-60, -40, 100, 70)], ids=["plain", "projected"]
)
def test_a_browser_shows_the_value_under_the_pointer(browser, rng, tmp_path, bounds):
    places = pd.DataFrame(rng.uniform(bounds[:2], bounds[2:], (40, 2)), columns=["lon", "lat"])
    table = places.assign(z=places.lon - 2 * places.lat + rng.normal(0, 1, 40), **{MARKUP: "a"})
    fields = {MARKUP: fs.Matern(fs.sphere_mesh(max_edge=1500), range=12_000, sigma=30)}
    posterior = fs.Model("z ~ lat", table, coords=("lon", "lat"), fields=fields).condition()
    path = tmp_path / "report.html"
    spacing = (bounds[2] - bounds[0]) / 80
    posterior.report(path, title=MARKUP, unit=MARKUP, bounds=bounds, spacing=spacing)

    page = browser.new_page()
    errors, requests = [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    picture = page.locator("img[data-axes]").first
    left, bottom, width, height = map(float, picture.get_attribute("data-axes").split())
    box = picture.bounding_box()
    middle = {
        "x": (left + width / 2) * box["width"],
        "y": (1 - bottom - height / 2) * box["height"],
    }
    picture.hover(position=middle)
    readout = page.inner_text("#readout")
    lon, lat, mean, sd = map(float, re.findall(r"(?:lon|lat|mean|sd) (-?[\d.]+)", readout))

    assert lon == pytest.approx(np.mean(bounds[::2]), abs=2 * spacing)
    assert lat == pytest.approx(np.mean(bounds[1::2]), abs=4 * spacing)
    expected = posterior.predict({"lon": [lon], "lat": [lat]}).iloc[0]
    assert [mean, sd] == pytest.approx([expected["mean"], expected.sd], rel=1e-3, abs=1e-3)
    assert page.inner_text("h1") == page.title() == MARKUP
    assert MARKUP in readout
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_it_gives_the_fits_own_figures_and_names_the_outlier(stations, coarse, tmp_path):
    table = stations.copy()
    table.loc[table.index[7], "z"] += 25
    table.loc[table.index[:2], "z"] = np.nan
    field = fs.Matern(coarse, range=0.6, sigma=0.8)
    model = fs.Model("z ~ w", table, coords=XY, fields=field, family=fs.Gaussian(1.0))
    posterior = model.condition()
    posterior.report(tmp_path / "r.html", unit="m", spacing=0.1)
    text = text_of(tmp_path / "r.html")
    scores = fs.average_scores(posterior.loo(full=True))
    assert f"This model {scores.rmse:.3g} {scores.mae:.3g}" in text
    assert f"hold {scores.coverage:.1%} of held-out" in text
    assert re.search(rf"Difference in sds {table.index[7]} ", text)
    assert "2 had no value" in text
    assert "The grid has no values of w" in text
    assert "not available" not in text


def test_it_keeps_the_warnings_of_a_saved_fit(stations, tmp_path):
    mesh = fs.grid_mesh(*[np.linspace(0, 1, 4)] * 2, margin=0)
    with pytest.warns(fs.MeshWarning) as given:
        posterior = fs.Model("z ~ 1", stations, coords=XY, fields=fs.Matern(mesh, range=0.3)).fit(
            fixed=["field.range"]
        )
    posterior.save(tmp_path / "fit")
    fs.load(tmp_path / "fit").report(tmp_path / "r.html", spacing=0.1)
    text = text_of(tmp_path / "r.html")
    assert all(str(warning.message) in text for warning in given)
    assert "Please read the" in text


def test_it_serves_counts_over_time(stations, coarse, rng, tmp_path):
    days = pd.date_range("2020-01-01", periods=6)
    table = stations.head(20).merge(pd.DataFrame({"day": days}), how="cross")
    table["n"] = rng.poisson(np.exp(table.z / 3))
    field = fs.DEMF(coarse, days, range_space=0.6, range_time=5, sigma=0.5)
    options = {"coords": XY, "time": "day", "fields": field, "family": fs.Poisson()}
    fs.Model("n ~ 1", table, **options).condition().report(tmp_path / "r.html", spacing=0.1)
    text = text_of(tmp_path / "r.html")
    assert "Show 2020-01-01 2020-01-03 2020-01-04 2020-01-06" in text
    assert "Each station's values were predicted from the other stations'" in text
    assert "not available" not in text


def test_the_command_line_writes_one_with_its_command(stations, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"Well {k}" for k in range(len(stations))]
    table = stations.assign(name=names, z=stations.z + 30 * (np.arange(len(names)) == 7))
    table.rename(columns={"z": "<b>z"}).to_csv("s.csv", index=False)
    assert main(["krige", "s.csv", "--value", "<b>z", "--grid", "9x9", "--report", "r.html"]) == 0
    assert "femspde krige s.csv --value '<b>z'" in text_of(tmp_path / "r.html")
    assert "Difference in sds 9 Well 7" in text_of(tmp_path / "r.html")
    assert "<b>z" not in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(("name", "message"), [("r.pdf", "extension"), ("absent/r.html", "absent")])
def test_a_report_that_cannot_be_written_is_refused(stations, tmp_path, name, message):
    with pytest.raises(fs.InputError, match=message):
        fs.Model("z ~ 1", stations).condition().report(tmp_path / name)


def reported(posterior, folder, **options):
    posterior.report(folder / "r.html", **options)
    return text_of(folder / "r.html")


def test_the_baselines_know_offsets_and_weights(rng, tmp_path):
    table = pd.DataFrame({"o": rng.normal(0, 50, 40), "w": [0] * 5 + [1] * 35})
    table["z"] = np.where(table.w, table.o + rng.normal(0, 1, 40), 999)
    model = fs.Model("z ~ 1", table, offset="o", weights="w", family=fs.Gaussian(8.0))
    text = reported(model.condition(), tmp_path)
    own, plain = map(float, re.findall(r"(?:This model|other values) ([\d.]+)", text))
    assert own == plain < 2  # here the model is that mean
    assert "from 35 values" in text
    assert "so those are too wide" in text


def test_it_counts_events_and_limits_and_cautions_against_a_bad_mesh(stations, coarse, tmp_path):
    field = fs.Matern(coarse, range=0.05, sigma=0.5)
    options = {"window": [[0, 0], [1, 0], [1, 1], [0, 1]], "coords": XY, "fields": field}
    text = reported(fs.cox_process("~ 1", stations, **options).condition(), tmp_path, spacing=0.2)
    assert f"intensity of events Estimated from {len(stations)} events. Please read" in text
    family = fs.Censored(fs.Gaussian(1.0), lower=stations.z.median())
    text = reported(fs.Model("z ~ 1", stations, family=family).condition(), tmp_path)
    assert f"{len(stations) // 2} are censored" in text
