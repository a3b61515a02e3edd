import numpy as np
import pytest
from scipy import stats

from desalloc_gym.logs import LogError


def test_each_row_gives_its_count_of_jobs_at_uniform_moments_of_its_bin(read):
    log = read("time,pool,n\n2025-03-03 00:02,b,2\n2025-03-03 00:00,a,500\n2025-03-03 00:01,a,0", count="n")
    assert np.bincount((log.arrival // 60).astype(int)).tolist() == [500, 0, 2]
    assert [log.stations[number] for number in log.station[-3:]] == ["a", "b", "b"]
    assert stats.kstest(log.arrival[:500] / 60, "uniform").pvalue > 0.01
    assert np.isnan(log.duration).all()


def test_a_later_row_moves_no_earlier_job(read):
    first, longer = (read("time,n\n0,3\n10,4\n" + more, count="n").arrival for more in ("", "20,9"))
    assert longer[:7].tolist() == first.tolist()


@pytest.mark.parametrize(
    ("rows", "message"),
    [("0,3\n10,-1", "whole number"), ("0,3\n10,2.5", "whole number"), ("0,0\n10,0", "add up to 0"), ("0,3", "--bin")],
)
def test_wrong_counts_are_refused(read, rows, message):
    with pytest.raises(LogError, match=message):
        read("time,n\n" + rows, count="n")
