"""The choices from which models are generated: numbers, laws and expressions of time."""

# What users reach by a slip of the exponent, an empty population or a sweep that runs to its end.
HOSTILE_NUMBERS = ["0", "0", "1e-300", "1e-12", "1e-5", "1e5", "1e12", "1e300", "1e308", "-1", "0/0", "1/0"]
HOSTILE_COUNTS = ["0", "0", "1e5", "1e9", "1e15", "2^53 - 2", "2^53", "2^53 + 2", "1e300", "0.5"]
HOSTILE_CHANCES = ["0", "1", "1e-300", "1e-17", "1 - 1e-16", "1.5"]


class Dice:
    """Wraps a `random.Random`. A share `spite` of the numbers is hostile."""

    def __init__(self, random, spite=0.0):
        self.random, self.spite = random, spite

    def pick(self, *options):
        return options[self.random.randrange(len(options))]

    def chance(self, p):
        return self.random.randrange(1000) >= 1000 * (1 - p)

    def between(self, low, high):
        return self.random.randint(low, high)

    def some(self, options, most):
        return self.random.sample(list(options), self.between(1, min(most, len(options))))

    def is_hostile(self):
        return self.spite > 0 and self.chance(self.spite)

    def _usually(self, tame, hostile):
        return self.pick(*(hostile if self.is_hostile() else tame))

    def number(self):
        """A rate or a time, mostly of about 1. Many are multiples of one another, so that things coincide."""
        return self._usually(["1", "0.5", "2", "0.3", "0.1", "1.5", "0.7", "1/3", "20"], HOSTILE_NUMBERS)

    def count(self, scale=1):
        return self._usually([str(n * scale) for n in (2, 1, 3, 0, 4)], HOSTILE_COUNTS)

    def probability(self):
        return self._usually(["0.3", "0.1", "0.25", "0.05"], HOSTILE_CHANCES)

    def split(self, options):
        if len(options) < 2:
            return options[0]
        first, second = self.random.sample(list(options), 2)
        p = self.probability()
        return {first: p, second: f"1 - ({p})"}

    def in_time(self):
        """Between 0 and 1."""
        x = self.number()
        return self.pick(
            f"(t > {x})",
            f"(1 + sin(t / ({x}))) / 2",
            f"exp(-t * {x})",
            f"(t % ({x}) < ({x}) / 2)",
            f"max(0, 1 - abs(t - {x}))",
            f"exp(-((t - 1) / ({x}))^2)",
            f"(floor(t / ({x})) % 2)",
            "t / (1 + t)",
        )

    def counting_law(self, mean):
        return self.pick(
            f"poisson({mean})",
            f"geometric(mean={mean})",
            f"negative_binomial(mean={mean}, size={self.number()})",
            f"binomial({self.count()}, {self.probability()})",
            f"bernoulli({self.probability()})",
        )

    def duration(self, scale=None):
        x, shape = f"({scale or self.number()})", self._usually(["2", "0.5", "3.5", "1"], HOSTILE_NUMBERS)
        return self.pick(
            f"fixed({x})",
            f"fixed({x})",
            f"exponential(mean={x})",
            f"erlang(stages={self.between(1, 3)}, mean={x})",
            f"gamma(shape={shape}, mean={x})",
            f"uniform({x}, 2 * {x})",
            f"uniform(0, {x})",
            f"weibull(shape={shape}, scale={x})",
            f"lognormal(mean={x}, sd={self.number()})",
            f"pareto(shape={shape}, scale={x})",
            f"empirical([{x}, {self.number()}, 2 * {x}])",
            f"poisson({x})",
            f"hazard(age / {x})",
            f"hazard(2 if age > {x} else 0)",
            f"survival(0.3 + 0.7 * exp(-age / {x}))",
            f"survival(max(0, 1 - age / {x}))",
            f"survival(exp(-age) * (1 if age < {x} else 0.5))",
        )

    def age(self):
        return self._usually(["0.05", "uniform(0, 0.09)", "empirical([0, 0.04])"], HOSTILE_NUMBERS)
