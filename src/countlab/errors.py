"""What countlab raises and warns of."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A user's mistake. The message names the file, key, column or row, and what to do."""


class CountlabWarning(UserWarning):
    """Something that the user should know of, though the work goes on."""


class ConvergenceWarning(CountlabWarning):
    """The chains have not converged, or the search has found no finite maximum."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a wrong one, or else lists them all."""
    by_folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_folded.values())}." if by_folded else "There are none to choose from."
