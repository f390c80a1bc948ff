"""Give each equation an unknown of its own."""

from fmu_tools.export.expressions import bits
from fmu_tools.export.model import Equation


class Matching:
    """Grows by one equation at a time. An unknown that has an equation never loses it."""

    def __init__(self) -> None:
        self.equations: list[Equation] = []
        self.row_of: dict[int, int] = {}
        self.reached: list[int] = []  # the unknowns that the last failed `add` found taken

    def add(self, equation: Equation, unknowns: int) -> bool:
        """Try to match `equation`, with the variables in the mask `unknowns` on offer."""
        rows = [*self.equations, equation]
        came_from: dict[int, tuple[int, int | None]] = {}
        queue: list[tuple[int, int | None]] = [(len(self.equations), None)]
        for row, given_up in queue:
            for unknown in bits(rows[row].residual.uses & unknowns):
                if unknown in came_from:
                    continue
                came_from[unknown] = row, given_up
                if unknown in self.row_of:
                    queue.append((self.row_of[unknown], unknown))
                    continue
                taken: int | None = unknown
                while taken is not None:
                    self.row_of[taken], taken = came_from[taken]
                self.equations = rows
                return True
        self.reached = list(came_from)
        return False
