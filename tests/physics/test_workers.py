import pytest
import torch

from bids_qsm.physics.workers import for_each
from tests.support import threads


@pytest.mark.parametrize("count", [1, 3])
def test_jobs_get_one_core_each_and_the_caller_keeps_its_own(count):
    def job(item):
        return for_each(abs, [-item]), torch.get_num_threads(), torch.is_grad_enabled()

    with threads(count):
        assert for_each(job, range(7)) == [([item], 1, False) for item in range(7)]
        assert torch.get_num_threads() == count
        assert torch.is_grad_enabled()


def test_a_jobs_error_reaches_the_caller():
    with threads(2), pytest.raises(ZeroDivisionError):
        for_each(lambda item: 1 / item, [1, 0, 2])
