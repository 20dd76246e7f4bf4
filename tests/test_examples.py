import pytest
import torch
from matplotlib import pyplot
from pyro.ops.stats import effective_sample_size
from scipy import stats

from examples import (
    bioassay,
    calibration,
    censored,
    classic_methods,
    denoising,
    eight_schools,
    experts,
    gibbs,
    ising_fit,
    item_response,
    newcomb,
    perfect_mcmc,
    policy,
    power,
    probit,
    product_paper,
    segmentation,
    variance,
)
from tests.harness import (
    FALSE_ALARM,
    assert_close,
    assert_counts,
    assert_fits,
    assert_mean,
    assert_uniform,
)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def test_newcomb(tmp_path, capsys):
    known = [27.2925, 0.5696, 3.0812, 0.5067, -226.680759]
    assert_close(newcomb.main(), known, 0, 0.01)
    assert_close(newcomb.by_quadrature(), known, 0, 1e-4)
    assert "proved exact" in capsys.readouterr().out
    assert (tmp_path / "output/newcomb.png").exists()


def test_the_bioassay():
    assert_mean(bioassay.main()["slope"], 11.636)


def test_nuts_agrees_on_the_eight_schools_and_the_autoguide_is_narrow():
    exact, nuts, guide = eight_schools.main(steps=300).values()
    error = exact["mu"].std() / effective_sample_size(nuts["mu"][None]).sqrt()
    assert abs(nuts["mu"].mean() - exact["mu"].mean()) < stats.norm.isf(FALSE_ALARM) * error
    assert guide["tau"].log().std() < 0.85 * exact["tau"].log().std()


def test_true_abilities_have_uniform_ranks():
    truth, draws = item_response.main()
    assert_uniform(((draws < truth).sum(0) + torch.rand(len(truth))) / 20)


def test_calibration_passes_the_right_model_and_catches_the_wrong_one():
    right, wrong = calibration.main().values()
    for ranks in right.values():
        assert_counts(ranks, [1] * (calibration.DRAWS + 1))
    with pytest.raises(AssertionError):
        assert_counts(wrong["slope"], [1] * (calibration.DRAWS + 1))


def test_the_power_is_near_that_of_a_t_test():
    """Under flat priors the posterior chance of a gain is one less the one-sided p-value."""
    for size, found in power.main().items():
        law = stats.nct(2 * size - 2, power.EFFECT * (size / 2) ** 0.5)
        assert_mean(found, law.sf(stats.t.isf(0.05, 2 * size - 2)))


def test_the_policy_nears_the_best_one():
    assert policy.main() < 0.01


def test_the_censored_regression_recovers_the_truth():
    assert_close(censored.main(), censored.TRUTH, 0, 0.15)  # 4 standard errors


def test_both_roads_to_a_probit_posterior_agree():
    found = stats.ks_2samp(*probit.main().values(), method="asymp")
    assert found.pvalue.min() > FALSE_ALARM / 3


def test_the_product_paper():
    measured, expected = zip(*product_paper.main(), strict=True)
    assert len(measured) == 9 + 9 + 25
    assert_close(measured, expected, rtol=0.04)


def test_segmentation():
    wrong = segmentation.main()
    assert wrong["most probable label"] < wrong["nearest grey"] / 4


def test_denoising():
    wrong = denoising.main()
    assert wrong["mean of 101 draws"] < wrong["noisy"] / 3


def test_the_weights_lower_the_variance():
    gains = {name: row[2] for name, row in variance.main(repeats=400).items()}
    assert gains["Product"] > 1.3
    assert gains["GeneralizedRejection"] > 1.5


@pytest.mark.parametrize("method", classic_methods.LAWS)
def test_classic_methods(method):
    assert_fits(method(), classic_methods.LAWS[method].cdf)


def test_the_best_laplace_rate_and_the_fall_with_dimension(capsys):
    classic_methods.main()
    assert "best rate 1, accepts 0.7" in capsys.readouterr().out
    _, measured, expected = zip(*classic_methods.acceptance_by_dimension(), strict=True)
    assert_close(measured, expected, rtol=0.2, atol=0)


def test_gibbs_agrees_with_nuts():
    (first, first_error), (second, second_error) = gibbs.main(sweeps=30, draws=400).values()
    assert ((first - second).abs() / first_error.hypot(second_error)).max() < stats.norm.isf(
        FALSE_ALARM / 28
    )


def test_the_experts_learn_the_posterior():
    divergence, scales = experts.main()
    assert abs(divergence) < 0.01
    assert_close(scales, experts.SCALES, rtol=0.1)


def test_the_ising_fit_recovers_the_couplings():
    assert ising_fit.main() < 0.04


def test_a_chain_from_an_exact_draw_needs_no_burn_in():
    posterior, states = perfect_mcmc.main()
    exact, fixed = states.values()
    assert (exact[0] != exact[-1]).all()
    for step in (0, -1):
        assert_uniform(posterior.cdf(exact[step]))
    with pytest.raises(AssertionError):
        assert_uniform(posterior.cdf(fixed[-1]))
