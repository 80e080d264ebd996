"""Optuna's own suites. `SingleOnlySamplerTestCase` does not apply: both take several objectives."""

import optuna
import pytest
from optuna.testing import pytest_samplers as suites

import reserve_opt.optuna as roo


class TestAnnealing(
    suites.BasicSamplerTestCase,
    suites.RelativeSamplerTestCase,
    suites.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return roo.AnnealingSampler


@pytest.mark.filterwarnings("ignore:Every point has been visited")
class TestExhaustive(suites.BasicSamplerTestCase, suites.MultiObjectiveSamplerTestCase):
    """`RelativeSamplerTestCase` does not apply: it picks one parameter at a time."""

    @pytest.fixture
    def sampler(self):
        return roo.ExhaustiveSampler

    @suites.parametrize_suggest_method("x")
    def test_single_parameter_objective(self, sampler, suggest_method_x):
        probe = optuna.create_study().ask()
        suggest_method_x(probe)
        if isinstance(probe.distributions["x"], optuna.distributions.CategoricalDistribution):
            pytest.skip("it expects ten trials of three choices, and the sampler stops after three")
        super().test_single_parameter_objective(sampler, suggest_method_x)
