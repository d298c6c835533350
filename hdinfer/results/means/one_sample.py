"""The result of a one-sample test."""

from hdinfer.results.means.base import MeanResults


class OneSampleResults(MeanResults):
    """The result of `OneSampleMean.fit`. Differences, and their intervals, are the mean minus `value`.

    Attributes:
        statistic: The test statistic; for "adaptive", the smallest of its parts' p-values.
        pvalue: The p-value for the given means.
        null_mean: The statistic's mean if the means are equal.
        null_var: Its variance then.
        model: The model that was fitted.
    """

    _kind = "one_sample"

    _hypothesis = "every mean equals its given value"

    def _difference_label(self) -> str:
        return "mean minus the value under test"
