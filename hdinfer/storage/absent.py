"""The error for whatever a file does not hold."""


class NotSavedError(ValueError, AttributeError):
    """It is an AttributeError too, so that `hasattr` and the tools that list members pass over it."""


def needs_rows(what: str, remedy: str = "") -> NotSavedError:
    remedy = remedy or "Ask the fitted result before it is saved, or fit the model again."
    return NotSavedError(f"{what} needs the original rows of the data, which a saved result does not hold. {remedy}")
