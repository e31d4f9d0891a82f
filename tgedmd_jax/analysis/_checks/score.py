"""The variational score of a model on other samples."""

import numpy as np

from ..._fit.estimate import Estimate, model_of
from ..._fit.model import Model, combined_cores
from ..._samples.samples import Samples
from ..._util.checks import explain_linalg_errors
from ..._validation.forms import sample_forms
from ..._validation.score import ritz_rates, variational_score
from .._arguments import eigenfunction_count, validate_problem
from .._states.subspace import slow_span


@explain_linalg_errors
def score(model: Model | Estimate, samples: Samples, n_eigen: int | None = None) -> float:
    """The held-out score by which `autofit` compares functions. Higher is better.

    The reversible Galerkin step is made in the span of the model's slowest eigenfunctions, on these
    samples. For a time-lagged model the score is VAMP-2 (Wu and Noé, 2020) at the model's lag: the
    sum of the squared Koopman eigenvalues, without the stationary one. For the generator it is the
    sum of the logarithms of the timescales. By the variational principle, the true eigenfunctions
    have the highest score. Scores compare only at one lag and one `n_eigen`.

    Args:
        model: from any estimator, or an `Estimate`.
        samples: others from the same equilibrium, which the model has not seen.
        n_eigen: how many eigenfunctions, counting the stationary one. By default those of an
            `Estimate`, and else 4.

    Returns:
        The score.

    Example:
        The correlation over one row is 0.9, so the score is 0.81:

        >>> kicks = np.random.default_rng(0).normal(0, 0.19**0.5, 40_000)
        >>> samples = tg.Samples(np.convolve(kicks, 0.9 ** np.arange(100), "valid"))
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples[:20_000], lag=1)
        >>> round(tg.analysis.score(model, samples[20_000:], 2), 1)
        0.8
    """
    fitted = model_of(model)
    problem = validate_problem(fitted, samples, symmetric=True)
    n = eigenfunction_count(model, n_eigen)
    rates = ritz_rates(sample_forms(problem, combined_cores(fitted, slow_span(fitted, n)), "score"))
    lag_time = None if problem.lag_time is None else float(problem.lag_time)
    return float(np.sum(variational_score(rates[: n - 1], lag_time)))
