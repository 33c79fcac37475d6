"""These are the errors that countlab raises and the warnings that it gives."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The user has made a mistake. The message names the file, key, column or row, and what to do."""


class CountlabWarning(UserWarning):
    """The user should know of something, though the work goes on."""


class ConvergenceWarning(CountlabWarning):
    """The chains have not converged, or the search has found no finite maximum."""


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to a wrong one, or else lists them all."""
    by_folded = {option.casefold(): option for option in known}
    folded = str(name).casefold()
    # A name that is twice as long as a known one is another word, as `reml` is beside `ml`.
    similar = [option for option in by_folded if len(folded) < max(2 * len(option), len(option) + 2)]
    nearest = get_close_matches(folded, similar, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_folded.values())}." if by_folded else "There are none to choose from."
