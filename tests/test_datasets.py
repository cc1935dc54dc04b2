"""The example studies, and the fish download against a server on the loopback address."""

import hashlib
import threading
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata
from conftest import lacking
from scipy import stats
from statsmodels.api import Logit, add_constant

import rmsens
from rmsens.core.errors import InputError
from rmsens.inputs import datasets
from rmsens.inputs.datasets import FISH_MODEL, DataUnavailableError, load_fish, simulate
from rmsens.weighting.study import Study

FISH, LEAD = datasets._STUDIES["fish"], datasets._STUDIES["lead"]
FISH_FILE = FISH["file"]
WAY_OUT = r".*Get http://127\.0\.0\.1.*RMSENS_DATA"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        if server.fault == "silent":
            server.finished.wait()
            return
        self.send_response(404 if server.fault == "gone" else 200)
        self.send_header("Content-Length", str(len(server.body)))
        self.end_headers()
        if server.fault == "trickle":
            while not server.finished.wait(0.1):
                self.wfile.write(b"x")
        else:
            self.wfile.write(server.body[: 20 if server.fault == "cut" else None])

    def log_message(self, *args):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves two made-up rows in the layout of the fish file, with an empty cache."""
    made_up = {name: [1.0, 2.0] for name in [*FISH_MODEL["covariates"], "tuna"]}
    made_up |= {"fish.level": pd.Categorical(["low", "high"]), "o.LBXTHG": [0.5, 8.0]}
    rdata.write_rda(tmp_path / FISH_FILE, {"nhanes.fish": pd.DataFrame(made_up)})
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.cache = (tmp_path / FISH_FILE).read_bytes(), tmp_path / "cache"
        server.requests, server.fault, server.finished = 0, None, threading.Event()
        monkeypatch.setitem(FISH, "url", f"http://127.0.0.1:{server.server_port}/fish")
        monkeypatch.setitem(FISH, "sha256", hashlib.sha256(server.body).hexdigest())
        monkeypatch.setattr(pooch, "os_cache", lambda name: server.cache)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("RMSENS_DATA", raising=False)
        monkeypatch.delenv("RMSENS_OFFLINE", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_download_happens_once_and_then_works_offline(server, monkeypatch):
    fish = load_fish()
    assert list(fish) == [*FISH_MODEL["covariates"], "fish.level", "o.LBXTHG", "log2_mercury"]
    assert fish.log2_mercury.tolist() == [-1, 3]
    assert load_fish().equals(fish)
    monkeypatch.setenv("RMSENS_OFFLINE", "1")
    assert load_fish().equals(fish)
    assert server.requests == 1


def test_damaged_cache_is_replaced(server):
    server.cache.mkdir()
    (server.cache / FISH_FILE).write_bytes(b"damaged")
    assert len(load_fish()) == 2
    assert (server.cache / FISH_FILE).read_bytes() == server.body


def test_download_with_the_wrong_checksum_is_not_kept(server):
    server.body += b"x"
    with pytest.raises(DataUnavailableError, match="wrong checksum" + WAY_OUT):
        load_fish()
    assert not list(server.cache.iterdir())


@pytest.mark.parametrize("fault", ["gone", "cut"])
def test_failed_download_says_where_to_get_the_file(server, fault):
    server.fault = fault
    with pytest.raises(DataUnavailableError, match="failed" + WAY_OUT):
        load_fish()


@pytest.mark.parametrize("fault", ["silent", "trickle"])
def test_stalled_download_meets_the_deadline(server, monkeypatch, fault):
    server.fault = fault
    monkeypatch.setattr(datasets, "DOWNLOAD_SECONDS", 0.3)
    with pytest.raises(DataUnavailableError, match=r"took over 0\.3 seconds" + WAY_OUT):
        load_fish()
    assert not (server.cache / FISH_FILE).exists()


def test_offline_makes_no_request(server, monkeypatch):
    monkeypatch.setenv("RMSENS_OFFLINE", "1")
    with pytest.raises(DataUnavailableError, match="RMSENS_OFFLINE" + WAY_OUT):
        load_fish()
    assert server.requests == 0


def test_named_folder_is_checked_and_is_the_only_place_looked(server, tmp_path, monkeypatch):
    monkeypatch.setenv("RMSENS_DATA", str(tmp_path / "elsewhere"))
    assert len(load_fish(tmp_path)) == 2
    with pytest.raises(DataUnavailableError, match=r"elsewhere.*does not exist"):
        load_fish()
    (tmp_path / FISH_FILE).write_bytes(b"another file")
    with pytest.raises(DataUnavailableError, match="wrong checksum"):
        load_fish(tmp_path)
    assert server.requests == 0


def test_fish_has_the_published_groups(fish_data):
    assert fish_data["fish.level"].value_counts().to_dict() == {"low": 873, "high": 234}
    assert np.isfinite(fish_data.drop(columns="fish.level").to_numpy(float)).all()


def test_lead_has_the_published_groups_and_design():
    try:
        lead = datasets.load_lead()
    except DataUnavailableError as error:
        lacking(str(error))
    assert lead.OWNHOME_2CAT.value_counts().tolist() == [3703, 1551]
    assert len(lead.groupby(["SDMVSTRA", "SDMVPSU"])) - lead.SDMVSTRA.nunique() == 29
    assert lead.attrs["column_labels"].keys() == set(lead) and lead.notna().all().all()
    unweighted = {**datasets.LEAD_MODEL, "weights": None, "clusters": None, "strata": None}
    study = Study(lead, **{key: value for key, value in unweighted.items() if value})
    assert study.estimate == pytest.approx(-0.0707887, abs=5e-8)


def test_heart_failure_is_the_published_file():
    """Its credit says that it is unchanged. The totals are those of Chicco and Jurman (2020)."""
    file = resources.files("rmsens.data") / "heart_failure.csv"
    readme = (resources.files("rmsens.data") / "README.md").read_text(encoding="utf-8")
    assert hashlib.sha256(file.read_bytes()).hexdigest() in readme
    patients = rmsens.load_heart_failure()
    assert (len(patients), patients.DEATH_EVENT.sum(), patients.sex.sum()) == (299, 96, 194)
    assert (patients.time.min(), patients.time.max()) == (4, 285)
    assert patients.attrs["column_labels"].keys() == set(patients)


def test_heart_failure_risks_are_weighted_kaplan_meier_estimates():
    patients, model = rmsens.load_heart_failure(), rmsens.HEART_FAILURE_MODEL
    score = (
        Logit(patients.anaemia, add_constant(patients[model["covariates"]])).fit(disp=0).predict()
    )
    weight, risks = (patients.anaemia - score).abs(), []
    for arm in (patients.anaemia == 1, patients.anaemia == 0):
        died = arm & (patients.DEATH_EVENT == 1) & (patients.time <= model["horizon"])
        deaths = weight[died].groupby(patients.time).sum()
        at_risk = [weight[arm & (patients.time >= day)].sum() for day in deaths.index]
        risks.append(1 - (1 - deaths / at_risk).prod())
    assert Study(patients, **model, censoring_covariates=[]).arm_means == pytest.approx(
        risks, abs=1e-8
    )


@pytest.mark.parametrize("name", ["nhefs", "fish", "lead", "heart_failure"])
def test_no_example_looks_like_undeclared_censoring(name):
    try:
        data = getattr(rmsens, f"load_{name}")()
    except DataUnavailableError as error:
        lacking(str(error))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Study(data, **getattr(rmsens, f"{name.upper()}_MODEL"))
    assert not [one.message for one in caught if "censored" in str(one.message)]


def test_heart_failure_without_its_time_looks_censored():
    model = rmsens.HEART_FAILURE_MODEL | {"time": None, "horizon": None}
    with pytest.warns(rmsens.DataWarning, match='looks censored.*"DEATH_EVENT", time="time"'):
        Study(rmsens.load_heart_failure(), **model)


def test_lead_is_fetched_and_checked_like_fish(server, tmp_path, monkeypatch):
    made_up = pd.DataFrame(dict.fromkeys(LEAD["labels"], (1.0, 2.0, 3.0)))
    made_up["OWNHOME_2CAT"] = pd.Categorical(["Owns Home", "Refused/Unknown", "Rents"])
    rdata.write_rda(tmp_path / "NHANES.rda", {"NHANES": made_up})
    server.body = (tmp_path / "NHANES.rda").read_bytes()
    monkeypatch.setitem(LEAD, "url", FISH["url"] + "/NHANES.rda")
    with pytest.raises(DataUnavailableError, match=r"lead data.*wrong checksum.*load_lead"):
        datasets.load_lead()
    monkeypatch.setitem(LEAD, "sha256", hashlib.sha256(server.body).hexdigest())
    assert datasets.load_lead().AGE.tolist() == datasets.load_lead(tmp_path).AGE.tolist() == [1, 3]


def test_simulation_follows_the_design():
    sample = simulate(20_000)
    scaled = sample.u / np.where(sample.x > 0.7, 100, 1)
    for uniform in (sample.x, scaled[sample.x > 0.7], scaled[sample.x <= 0.7]):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    np.testing.assert_allclose(sample.true_score, 1 / (1 + np.exp(sample.x - sample.u / 10)))
    np.testing.assert_allclose(sample.y - 2 * sample.x - 3 * sample.u, 5 * sample.z, atol=1e-9)


def test_simulation_depends_on_the_seed_alone():
    assert simulate(50, rng=3).equals(simulate(50, rng=3))
    assert not simulate(50, rng=3).equals(simulate(50, rng=4))


@pytest.mark.parametrize("n", [0, 2.5, 10**12])
def test_simulation_refuses_a_bad_size(n):
    with pytest.raises(InputError, match="n must be"):
        simulate(n)
