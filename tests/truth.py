"""Independent truth for the simulators, and tests of whole laws."""

import numpy as np
from scipy import linalg, stats

LEVEL = 1e-4  # tests are seeded, so this is the chance that a change of streams fails one by bad luck


def master_equation(start, moves, time):
    """The law at `time` as {state: p}. `moves(state)` yields (rate, next state) in plain Python."""
    states, index, entries = [start], {start: 0}, []
    for state in states:
        assert len(states) < 2000, "the model must be small"
        for rate, target in moves(state):
            if rate > 0:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((index[state], index[target], rate))
    generator = np.zeros((len(states), len(states)))
    for source, target, rate in entries:
        generator[source, target] += rate
        generator[source, source] -= rate
    return dict(zip(states, linalg.expm(generator * time)[0], strict=True))


def assert_law(sample, law):
    """Pearson's test against {value: p}, with the rare values pooled."""
    values, counts = np.unique(np.asarray(sample), axis=0, return_counts=True)
    seen = {tuple(v) if np.ndim(v) else v: c for v, c in zip(values.tolist(), counts, strict=True)}
    assert all(law.get(value, 0) > 0 for value in seen), "an impossible value was drawn"
    size = len(sample)
    common = [value for value, p in law.items() if p * size >= 10]
    observed, expected = [seen.get(value, 0) for value in common], [law[value] * size for value in common]
    if size - sum(expected) >= 5:
        observed, expected = [*observed, size - sum(observed)], [*expected, size - sum(expected)]
    statistic = sum((o - e) ** 2 / e for o, e in zip(observed, expected, strict=True))
    assert stats.chi2.sf(statistic, max(len(observed) - 1, 1)) > LEVEL


def assert_distribution(sample, distribution):
    """Kolmogorov and Smirnov's test against a SciPy distribution; counts are spread over their steps."""
    sample = np.asarray(sample)
    levels = distribution.cdf(sample)
    if hasattr(distribution, "pmf"):
        levels = levels - distribution.pmf(sample) * np.random.default_rng(0).random(len(sample))
    assert stats.kstest(levels, "uniform").pvalue > LEVEL


def assert_mean(statistics, mean, bias=0.0):
    assert abs(statistics.mean - mean) <= 4 * statistics.se + bias * abs(mean)
