import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from torch.distributions import Cauchy, Poisson

import torch_rs as rs
from tests import zoo
from tests.harness import array, assert_close
from tests.processes import python
from torch_rs import plot

THETA = [-1.0, 1.0]


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close(figure)


def test_accepted_proposals_lie_under_the_density_and_rejected_ones_above(ax):
    sampler = zoo.ALL["rejection"](torch.tensor(THETA))
    run = sampler.run(300)
    assert plot.proposals(run, sampler, ax, element=1) is ax
    accepted, rejected = (dots.get_offsets().T for dots in ax.collections)
    assert accepted.shape[1] + rejected.shape[1] == run.num_proposals[1]
    assert (accepted[1] <= zoo.law(1).pdf(accepted[0])).all()
    assert (rejected[1] >= zoo.law(1).pdf(rejected[0]) * (1 - 1e-5)).all()


def test_the_histogram_meets_the_density(ax):
    sampler = zoo.truncated(torch.tensor(THETA))
    assert plot.histogram(sampler.sample((100_000,)), sampler, ax, bins=20, element=(1,)) is ax
    heights, edges, _ = ax.patches[0].get_data()
    assert_close(heights, np.diff(zoo.law(1).cdf(edges)) / np.diff(edges), atol=0.02)
    assert_close(ax.lines[0].get_ydata(), zoo.law(1).pdf(ax.lines[0].get_xdata()))


def test_a_discrete_histogram(ax):
    sampler = rs.Truncated(Poisson(3.0), 0)
    heights = plot.histogram(sampler.sample((50_000,)), sampler, ax).patches[0].get_data()[0]
    assert_close(heights, stats.poisson.pmf(range(len(heights)), 3), atol=0.01)


def test_hat_and_squeeze_enclose_the_product(ax):
    product = rs.Product([Cauchy(torch.tensor(THETA), 1.0), Cauchy(4.0, 0.5)])
    assert plot.envelope(product, ax, element=1) is ax
    x, density = (array(values) for values in ax.lines[-1].get_data())
    assert_close(density, product.log_prob(torch.tensor(x)[:, None])[:, 1].exp())
    (hat, edges, _), (squeeze, _, _) = (patch.get_data() for patch in ax.patches)
    cell = np.searchsorted(edges, x) - 1
    assert ((squeeze[cell] <= density) & (density <= hat[cell])).all()
    with pytest.raises(ValueError, match="have bounds"):
        plot.envelope(zoo.ALL["rejection"](torch.tensor(0.0)), ax)


def test_stages_and_weights(ax):
    run = zoo.ALL["generalized"](torch.tensor(0.0)).run(500)
    assert_close(plot.stages(run, ax).patches[0].get_height(), run.accepted[:500].double().mean())
    dots = plot.weights(run, ax).collections
    assert_close(sum(part.get_offsets()[:, 1].sum() for part in dots), 500)


def test_the_import_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None\n"
    code += "try: import torch_rs.plot\nexcept ImportError as error: print(error)"
    assert "[plot]" in python("-c", code)


def test_pairs():
    figure = plot.pairs({"a": torch.randn(999), "b": 5 + torch.rand(999, 2)})
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "", "a", "b[0]", "b[1]"]
    assert_close(figure.axes[3].get_ylim(), [5, 6], atol=0.15)
    pyplot.close(figure)
    with pytest.raises(ValueError, match="too many"):
        plot.pairs({"a": torch.randn(9, 13)})
