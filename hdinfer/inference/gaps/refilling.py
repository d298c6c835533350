"""Fill the gaps of the candidates that findings and debiased estimates rest on."""

from hdinfer.problem import Problem


def refilled(problem: Problem) -> Problem:
    return problem
