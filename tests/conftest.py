import fcntl
import logging
import os
import pickle

import numpy as np
import pytest
import torch

from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import scan_head
from bids_qsm.workflows.tools.demo import write_simulated_scan
from tests.remembering import STAGES, remembering
from tests.support import COARSE, SHARED, run_app

pytest_plugins = ["tests.browsing"]


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch):
    def offline(name, variant):
        raise ConnectionError(name)

    monkeypatch.setattr("bids_qsm.dataset.labels.templateflow.fetch_from_templateflow", offline)
    yield
    logging.getLogger("bids_qsm").setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Makes a costly value in one of a run's processes, and hands it to the others."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def share(name, make):
        path = folder / f"{name}.pickle"
        with path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    return share


@pytest.fixture
def remembered_stages(once, monkeypatch):
    """Not for tests of repeatability, threads or devices, nor for those that patch a stage."""
    for name in STAGES:
        monkeypatch.setattr(name, remembering(name, once))


@pytest.fixture(scope="session")
def head(once):
    """Its pallidum is well above its putamen, so that tests can find it by brightness.

    Its sinuses bend the field mildly, so that even coarse voxels lose no deep tissue.
    """

    def make():
        head = make_head(np.random.default_rng(504), Person(nuclei_ppm={"putamen": 0.06}))
        pallidum = np.isin(head.labels, default_atlas().find("pallidum").indices)
        head.tissue_ppm[torch.from_numpy(pallidum)] = 0.22
        head.outside_ppm.clamp_(max=6)
        return head

    return once("head", make)


@pytest.fixture(scope="session")
def scan(head, once):
    """A whole head at 2 mm. Tests must not change it."""
    return once("scan", lambda: scan_head(np.random.default_rng(502), head, COARSE))


@pytest.fixture(scope="session")
def dataset(scan, once, tmp_path_factory):
    """`scan` as a BIDS dataset. Tests must not change it."""

    def make():
        root = tmp_path_factory.mktemp("bids")
        write_simulated_scan(root, "01", scan)
        return root

    return once("dataset", make)


@pytest.fixture(scope="session")
def derivatives(dataset, once, tmp_path_factory):
    """Both levels' results for `dataset`. Tests must not change them."""

    def make():
        out = tmp_path_factory.mktemp("derivatives")
        assert run_app(dataset, out, "--output-spaces", "MNI152NLin2009cAsym") == 0
        assert run_app(dataset, out, level="group") == 0
        return out

    return once("derivatives", make)


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the shared evaluation data are not beside this checkout")
    return SHARED
