"""The result of a two-sample test."""

from hdinfer.results.means.base import MeanResults


class TwoSampleResults(MeanResults):
    """The result of `TwoSampleMean.fit`. Differences are the first group minus the second.

    Attributes:
        statistic: The test statistic; for "adaptive", the smallest of its parts' p-values.
        pvalue: The p-value for equal means.
        null_mean: The statistic's mean if the means are equal.
        null_var: Its variance then.
        model: The model that was fitted.
    """

    _kind = "two_sample"
