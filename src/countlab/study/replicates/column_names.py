"""A coefficient's label tells which columns of the data its term reads."""

import re
from collections.abc import Iterable
from functools import lru_cache

from countlab.fits.labels import mentions
from countlab.formula.frames import INTERCEPT
from countlab.io.labels import fold
from countlab.study.replicates.methods.interface import Setting

Term = tuple[str, ...]
"""A term is the text of each of its factors, as ("C(site)", "year"). The intercept has none."""


@lru_cache(4096)
def split_label(label: str) -> tuple[str, ...]:
    """Split a coefficient's label at the colons that stand outside all brackets."""
    parts, depth = [""], 0
    for character in label:
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return tuple(parts)


def term_of(label: str) -> Term:
    """Return the term of a coefficient such as `kind[T.fen]:x`, or of an sd such as `x|site`."""
    if label in ("", INTERCEPT):
        return ()
    coefficient, bar, grouping = label.rpartition("|")
    if bar and not re.search(r"[)\]]", grouping):
        return (*term_of("" if coefficient == "1" else coefficient), *split_label(grouping))
    return tuple(part.partition("[")[0] for part in split_label(label))


class ColumnNames:
    """This finds the columns of a scenario's data that terms read, and those that they are made from."""

    def __init__(self, setting: Setting):
        self._setting = setting
        self._columns = {fold(name): name for name in setting.layout.columns}
        self._read: dict[str, set[str]] = {}

    def read_by(self, term: Term) -> set[str]:
        """Return the columns that a term reads. A factor that names none stands for itself."""
        for factor in term:
            if factor not in self._read:
                self._read[factor] = self._named_in(factor) or {factor}
        return {name for factor in term for name in self._read[factor]}

    def _named_in(self, factor: str) -> set[str]:
        if fold(factor) in self._columns and "(" not in factor:
            return {self._columns[fold(factor)]}
        text = re.sub(r"""'[^']*'|"[^"]*"|[\w.]+\(""", " ", factor)  # Levels and functions are no columns.
        words = set(map(fold, re.findall(r"[\w.]+", text)))
        return {name for key, name in self._columns.items() if key in words or mentions(text, name)}

    def could_replace(self, term: Term, other: Term) -> bool:
        """Return whether each of a term's factors shares a source with another term, or may do."""
        sources = self._sources(self.read_by(other))
        for factor in term:
            names = self.read_by((factor,))
            if names <= set(self._columns.values()) and not self._sources(names) & sources:
                return False
        return True

    def _sources(self, names: Iterable[str]) -> set[str]:
        plan = self._setting.source.plan.columns
        return {source for name in names for source in (plan.sources(name) if plan else {name})}

    def of_offset(self, prefix: str) -> Term:
        """Return the columns that the generating formula's offsets read, as a term."""
        recipe = self._setting.source.plan.recipe
        offsets = recipe.parts[prefix].offsets if recipe and prefix in recipe.parts else ()
        return tuple(name for offset in offsets for name in offset.names)
