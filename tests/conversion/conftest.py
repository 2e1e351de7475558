import pytest


@pytest.fixture
def dicom(tmp_path):
    return tmp_path / "dicom"


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "bids"
