"""What several members must know of a fit before they answer."""

from hdinfer._messages import listing
from hdinfer.results.selected_fit import SelectedFit


def one_response(fit: SelectedFit, response: str | None, member: str) -> int:
    """The column of `params` that `response=` names."""
    if response is not None:
        return fit.response_position(response)
    if len(fit.responses) > 1:
        raise ValueError(f"{member}() takes one column of params. Pass response=, one of {listing(fit.responses)}.")
    return 0
