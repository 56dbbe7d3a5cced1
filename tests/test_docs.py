"""The code in the README, the docs and the examples runs."""

import re
import runpy
import shlex
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely

import femspde as fs
from examples import forecasting
from femspde.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if BLOCK.search(page.read_text())
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_block_on_a_page_runs(page):
    names = {"__name__": "page"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert (program, main(arguments)) == ("femspde", 0)


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"::: femspde\.([\w.]+)", (ROOT / "docs" / "api.md").read_text()))
    assert listed >= set(fs.__all__) - {"limits"}


@pytest.fixture
def coarser_meshes(monkeypatch):
    """The examples' own meshes are sized for a picture, and take a minute in all."""

    def coarser(build, *points, **options):
        for name in {"max_edge", "cutoff"} & set(options):
            options[name] = np.multiply(options[name], 3).tolist()
        return build(*points, **options)

    for name in ("plane_mesh", "sphere_mesh"):
        monkeypatch.setattr(fs, name, partial(coarser, getattr(fs, name)))


@pytest.mark.usefixtures("coarser_meshes")
def test_the_demo_scores_well_and_draws_its_maps(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "airfields.py"), run_name="__main__")
    printed = capsys.readouterr().out
    scores = re.findall(r"sd is (\d+) m: RMSE (\d+) m.*cover ([\d.]+)%", printed)
    assert len(scores) == 2
    assert all(int(rmse) < int(sd) / 2 and 92 < float(cover) < 98 for sd, rmse, cover in scores)
    assert {path.name for path in tmp_path.glob("output/*")} == {
        "west.png",
        "world.png",
        "world.html",
    }


def test_separable_forecasts_fade_and_the_others_diffuse():
    means = forecasting.forecasts(fs.grid_mesh(*[np.linspace(0, 10, 14)] * 2, margin=0))
    likeness = {order: np.corrcoef(mean[0], mean[2])[0, 1] for order, mean in means.items()}
    assert min(likeness["A"], likeness["C"]) > 1 - 1e-9
    assert max(likeness["B"], likeness["D"]) < 0.9
    np.testing.assert_allclose(means["A"][2], np.exp(-2 * 2 / 2.5) * means["A"][0], rtol=0.02)


@pytest.mark.parametrize(
    ("script", "picture"),
    [("globe_animation", "globe.gif"), ("wind", "wind.png"), ("ocean", "ocean.png")],
)
@pytest.mark.usefixtures("coarser_meshes")
def test_examples_draw_their_pictures(script, picture, tmp_path, monkeypatch):
    Path("land.geojson").write_text(shapely.to_geojson(shapely.box(-100, -30, -85, 40)))
    monkeypatch.setattr(sys, "argv", [script, "land.geojson"])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert plt.imread(tmp_path / "output" / picture).std() > 0.05
