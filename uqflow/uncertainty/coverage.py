"""How often intervals hold the truth, and how well that rate is known."""

from scipy.special import betaincinv


def coverage_interval(hits: float, trials: float, confidence: float = 0.95) -> tuple[float, float]:
    """Clopper and Pearson's confidence interval of a success rate.

    The trials must be independent; for correlated ones, pass effective counts.
    """
    tail = (1 - confidence) / 2
    low = betaincinv(hits, trials - hits + 1, tail) if hits > 0 else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    return float(low), float(high)
