"""References to agents from other files, which may spell a name with other code points."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property

from fmu_tools.text import nearest
from passivenet_fmi.scenario.table import trim


class Names:
    def __init__(self, names: Iterable[str]) -> None:
        self.numbers = {name: number for number, name in enumerate(names)}

    def __contains__(self, reference: object) -> bool:
        return isinstance(reference, str) and self.resolve(reference) in self.numbers

    def resolve(self, reference: str) -> str:
        """The name that looks the same as `reference`, or else `reference` itself."""
        if reference in self.numbers:
            return reference
        return self._by_look.get(_look(reference), reference)

    def remedy(self, reference: str) -> str:
        guess = nearest(reference, self.numbers)
        return f"Did you mean {guess!r}?" if guess else "Use the name of one of the agents."

    @cached_property
    def _by_look(self) -> dict[str, str]:
        return {_look(name): name for name in self.numbers}


def _look(name: str) -> str:
    return unicodedata.normalize("NFC", trim(re.sub("\r\n?", "\n", name)))
