import pytest

from bids_qsm.anatomy import phase_sign

BRIGHT, DARK, FAINT = (0.04, 0.05), (-0.04, -0.05), (0.003, -0.002)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("votes", "nuclei_ppm", "verdict"),
    [
        pytest.param((24, 66), BRIGHT + FAINT, 0, id="no veins, and edges that mislead"),
        pytest.param((66, 24), DARK + BRIGHT, 1, id="calcified pallida"),
        pytest.param((200, 12), DARK + FAINT, 1, id="veins that leave no doubt"),
        pytest.param((66, 24), (), 1, id="a slab without the nuclei"),
        pytest.param((40, 36), BRIGHT + BRIGHT, 1, id="the nuclei alone"),
        pytest.param((40, 36), DARK + FAINT, 0, id="the pallida alone"),
    ],
)
def test_the_veins_and_the_nuclei_are_weighed(monkeypatch, votes, nuclei_ppm, verdict, sign):
    monkeypatch.setattr(phase_sign, "_vein_votes", lambda *_: votes[::sign])
    monkeypatch.setattr(phase_sign, "_nuclei_ppm", lambda *_: tuple(sign * v for v in nuclei_ppm))
    assert phase_sign.infer_phase_sign(None, None, None).verdict == sign * verdict
