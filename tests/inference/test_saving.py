import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from femspde.inference._saving import VERSION
from tests.fixtures import fits

FIXTURES = Path(fits.__file__).parent


@pytest.mark.usefixtures("original_seeds")
def test_every_kind_of_fit_predicts_the_same_in_a_new_process(tmp_path):
    made = dict([*fits.fits(), *fits.fits_of_version_2(), *fits.fits_of_version_3()])
    for name, posterior in made.items():
        posterior.save(tmp_path / f"{name}.femspde")
        assert fs.load(tmp_path / f"{name}.femspde").summary() == posterior.summary()
        with zipfile.ZipFile(tmp_path / f"{name}.femspde") as archive:
            assert json.loads(archive.read("manifest.json"))["version"] == VERSION
    script = (
        "import sys, pathlib, numpy, femspde; from tests.fixtures.fits import predictions\n"
        "for path in pathlib.Path(sys.argv[1]).glob('*.femspde'):\n"
        "    numpy.save(path, predictions(path.stem, femspde.load(path)))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=FIXTURES.parents[1])
    for name, posterior in made.items():
        np.testing.assert_allclose(
            np.load(tmp_path / f"{name}.femspde.npy"), fits.predictions(name, posterior), rtol=1e-8
        )
    pd.testing.assert_frame_equal(fs.load(tmp_path / "sphere.femspde").loo(), made["sphere"].loo())


@pytest.mark.usefixtures("original_seeds")
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_files_of_every_format_version_open(version):
    paths = sorted((FIXTURES / f"version-{version}").glob("*.femspde"))
    assert len(paths) == {1: 6, 2: 5, 3: 5}[version]
    # One fit has ranges hundreds of times its mesh's width, and solvers round it apart by 2e-6.
    for path in paths:
        np.testing.assert_allclose(
            fits.predictions(path.stem, fs.load(path)),
            np.loadtxt(path.with_suffix(".txt")),
            rtol=2e-5,
            atol=1e-8,
        )


@pytest.fixture
def saved(tmp_path, coarse, stations):
    posterior = fs.Model(
        "z ~ w", stations, coords=("x", "y"), fields={"u": fs.Matern(coarse)}
    ).condition()
    posterior.save(tmp_path / "fit.femspde")
    return tmp_path / "fit.femspde"


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))


@pytest.mark.parametrize(
    "formula",
    [
        "z ~ I(open('MARK', 'w').write('x') + w)",
        "z ~ {__import__('pathlib').Path('MARK').touch() or w}",
        "I(np.save('MARK', z)) ~ w",
        "z ~ I(w.to_csv('MARK'))",
        "z ~ I([open('MARK', 'w') for _ in w])",
        "z ~ I((lambda: open('MARK', 'w'))())",
        'z ~ I(f\'{open("MARK", "w")}\')',
        "z ~ np.log(w, out=np.load('MARK'))",
        "z ~ I(w + 9**9**9**9)",
        "z ~ I(w == 'a' * 99999999999)",
        "z ~ poly(w, 1000000000)",
        "z ~ (x + y + w)**99",
    ],
)
def test_a_hostile_formula_is_refused_without_running(saved, tmp_path, formula):
    rewrite(saved, b'"z ~ w"', json.dumps(formula.replace("MARK", str(tmp_path / "mark"))).encode())
    with pytest.raises(fs.InputError, match="is refused"):
        fs.load(saved)
    assert list(tmp_path.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 3', b'"version": 99', "version 99.*Upgrade"),
        (b'"class": "Matern"', b'"class": "eval"', "damaged"),
        (b"'descr': '<f8'", b"'descr': '|O' ", "damaged"),
        (b'"femspde-fit"', b'"other"', "not a saved fit"),
    ],
)
def test_newer_and_altered_files(saved, old, new, message):
    rewrite(saved, old, new)
    with pytest.raises(fs.InputError, match=message):
        fs.load(saved)


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(fs.InputError, match="truncated"):
        fs.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, stations, monkeypatch):
    class Own(fs.Gaussian):
        pass

    def fill_the_disk(*arguments, **options):
        raise OSError("No space left on device")

    before, posterior = saved.read_bytes(), fs.load(saved)
    with pytest.raises(fs.InputError, match="Own cannot be saved"):
        fs.Model("z ~ w", stations, family=Own()).fit().save(saved)
    with pytest.raises(fs.InputError, match="as a column"):
        fs.Model("z ~ I(w - w.mean())", stations).fit().save(saved)
    monkeypatch.setattr(np.lib.format, "write_array", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        posterior.save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


def test_summaries_escape_users_text(coarse, stations):
    table = stations.assign(g=stations.g.replace("b", "z<script>"))
    posterior = fs.Model(
        "z ~ g + I(w < 0)", table, coords=("x", "y"), fields={"<b>": fs.Matern(coarse)}
    ).condition()
    for page in (posterior._repr_html_(), posterior.summary()._repr_html_()):
        assert "&lt;script&gt;" in page
        assert not any(text in page for text in ("<script>", "<b>", "w < 0"))


def as_version_1(posterior, path, *changes):
    posterior.save(path)
    for old, new in [(b'"version": 3', b'"version": 1'), *changes]:
        rewrite(path, old, new)
    return path


def test_a_formula_that_is_refused_today_still_opens(tmp_path, stations):
    posterior = fs.Model("z ~ w", stations, family=fs.Gaussian(0.3)).condition()
    path = as_version_1(posterior, tmp_path / "old.femspde", (b"z ~ w", b"z ~ w**2"))
    fs.load(path).save(tmp_path / "new.femspde")
    pd.testing.assert_frame_equal(
        fs.load(tmp_path / "new.femspde").coefficients, posterior.coefficients
    )
    with pytest.raises(fs.InputError, match="power"):
        fs.Model("z ~ w**2", stations)


def test_in_version_1_categories_in_by_still_multiply(tmp_path, coarse, stations):
    def conditioned(rows):
        term = fs.Term(fs.Matern(coarse, range=1, sigma=1), by="k")
        family = fs.Gaussian(0.3)
        return fs.Model("z ~ C(k)", rows, coords=("x", "y"), fields=term, family=family).condition()

    numbers = stations.assign(k=1 + np.arange(len(stations)) % 3)
    labels = numbers.astype({"k": "category"})
    old = fs.load(as_version_1(conditioned(labels), tmp_path / "old.femspde"))
    old.save(tmp_path / "new.femspde")
    for posterior in (old, fs.load(tmp_path / "new.femspde")):
        expected = conditioned(numbers).predict(numbers)
        pd.testing.assert_frame_equal(posterior.predict(labels), expected)


@pytest.mark.parametrize("term", ["exp10(x)", "I(k**2)"])
def test_a_version_1_fit_of_a_model_that_was_wrong_says_so(tmp_path, stations, term):
    rows = stations.assign(k=np.arange(len(stations)).astype("int8"))
    posterior = fs.Model(f"z ~ {term}", rows, family=fs.Gaussian(0.3)).condition()
    with pytest.warns(fs.InputWarning, match="other values.*again"):
        fs.load(as_version_1(posterior, tmp_path / "old.femspde"))


def test_a_fit_that_took_latitudes_for_longitudes_opens_as_it_was(rng, tmp_path, monkeypatch):
    data = pd.DataFrame({"lat": rng.uniform(60, 65, 30), "lon": rng.uniform(5, 9, 30)})
    data["z"] = rng.normal(size=30)
    field = fs.Matern(
        fs.sphere_mesh(data[["lat", "lon"]].to_numpy(), margin=300), range=300, sigma=1
    )
    with monkeypatch.context() as patch:
        patch.setattr("femspde.inference._model.in_order", lambda coords, _: coords)
        posterior = fs.Model("z ~ 1", data, coords=("lat", "lon"), fields=field).condition()
    posterior.save(tmp_path / "fit")
    with pytest.warns(fs.InputWarning, match="took 'lat' for the longitude"):
        opened = fs.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(opened.predict(data), posterior.predict(data))
