import numpy as np
import pytest
from scipy import stats

from jaxsim import random, walks
from tests.optional import optional

plt, plot = optional("matplotlib.pyplot"), optional("jaxsim.plot")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_bars_match_the_density_despite_outliers(key):
    heights, edges, _ = (
        plot.histogram(random.cauchy(key, 10**6), stats.cauchy()).patches[0].get_data()
    )
    np.testing.assert_allclose(
        heights, np.diff(stats.cauchy.cdf(edges)) / np.diff(edges), atol=0.005
    )
    assert edges[-1] < 20


def test_counts_get_a_bar_each(key):
    ax = plot.histogram(random.binomial(key, 3, 0.5, 10**5), [1 / 8, 3 / 8, 3 / 8, 1 / 8])
    np.testing.assert_allclose(
        ax.patches[0].get_data().values[:4], ax.lines[0].get_ydata(), atol=0.01
    )


def test_walks_in_the_plane(key):
    walk = walks.simple(key, 10, 3, dim=2)
    np.testing.assert_array_equal(plot.paths(walk).lines[2].get_xydata(), walk[:, 2])
    with pytest.raises(ValueError, match="axis of 2"):
        plot.paths(np.zeros((4, 3)), plane=True)
