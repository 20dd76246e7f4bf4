"""What `Product.diagnose` returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """How the paper's method fares on a product. `Product.diagnose` makes it.

    Attributes:
        log_sups: The log of each factor's peak, `(num_factors, *batch)`; infinite where there is
            none, or none is known. For a mixture it is an upper bound.
        best_factor: The factor with the highest peak, which is the proposal, `(*batch)`.
        acceptance_rate: The share of proposals that the method accepts (theorem 2), `(*batch)`.
            It is float64, since it can be far below the smallest float32.
        gaussian_rate: The same if the factors were normal with their own means and variances
            (equations 6 and 7); NaN where a factor has none.
    """

    log_sups: Tensor
    best_factor: Tensor
    acceptance_rate: Tensor
    gaussian_rate: Tensor

    def __repr__(self) -> str:
        rate = self.acceptance_rate
        ends = dict.fromkeys(
            f"{float(end):.3g}" for end in (rate.aminmax() if rate.numel() else ())
        )
        return f"Diagnosis(num_factors={len(self.log_sups)}, acceptance_rate={' to '.join(ends)})"
