"""Compare a run with an earlier one."""

from dataclasses import dataclass
from os import PathLike

from fmu_tools.errors import InputError
from passivenet_fmi.model.goal import require_between
from passivenet_fmi.report.record import CaseResult, RunRecord
from passivenet_fmi.report.result import Result
from passivenet_fmi.report.write import read_baseline

_DEFAULT_TOLERANCE = 0.1
# Errors are known to about this share of epsilon, so a smaller change is none.
_RESOLUTION = 2e-3


@dataclass(frozen=True)
class Baseline:
    earlier: Result
    tolerance: float

    @classmethod
    def read(
        cls, given: str | PathLike[str] | Result | None, tolerance: float | None
    ) -> "Baseline | None":
        if tolerance is not None:
            require_between(
                "baseline_tolerance", tolerance, 0.0, 100.0, "a share, such as 0.1 for 10 %"
            )
        if given is None and tolerance is not None:
            raise InputError(
                "there is no baseline to apply it to",
                place="baseline_tolerance",
                remedy="Give the folder of an earlier run as the baseline.",
            )
        if given is None:
            return None
        earlier = given if isinstance(given, Result) else read_baseline(given)
        return cls(earlier, _DEFAULT_TOLERANCE if tolerance is None else float(tolerance))

    def judge(self, result: Result) -> Result:
        """The result, `missed` wherever it was fine and has become worse."""
        earlier, warnings = self.earlier, []
        names = [[agent.name for agent in run.agents] for run in (result, earlier)]
        if names[0] != names[1] or (result.norm, result.unit) != (earlier.norm, earlier.unit):
            warnings.append("The baseline has other agents, another norm or another unit.")
        if not any(figure is not None for figure in earlier.figures.values()):
            warnings.append(
                f"The baseline has no figures to compare with: it is {earlier.verdict!r}."
            )
        before, cases, worse = {case.name: case for case in earlier.cases}, [], []
        for case in result.cases:
            # A case that only one of the runs co-simulated has no figures to compare.
            is_run = case.name in before and case.error is not None
            own = self._worse(case, before[case.name], result.epsilon) if is_run else []
            worse += [f"in the case {case.name!r}, {text}" for text in own]
            cases.append(case.model_copy(update=self._missed(case, own)))
        worse = self._worse(result, earlier, result.epsilon) + worse
        update = {"cases": cases, "warnings": warnings + result.warnings}
        return result.model_copy(update=update | self._missed(result, worse))

    def _worse(
        self, now: RunRecord | CaseResult, then: RunRecord | CaseResult, epsilon: float
    ) -> list[str]:
        found = []
        for key, new in now.figures.items():
            if (old := then.figures[key]) is None:
                continue
            if new is None:
                found.append(f"{key} is not known, and was {old:.4g}")
                continue
            loss = old - new if key.endswith("margin") else new - old
            if loss > self.tolerance * old and not (
                key.endswith("error") and loss < _RESOLUTION * epsilon
            ):
                found.append(f"{key} is {new:.4g}, and was {old:.4g}")
        return found

    def _missed(self, now: RunRecord | CaseResult, worse: list[str]) -> dict[str, object]:
        if not worse or now.verdict in ("not-settled", "uncertified"):
            return {}
        more = f"; and {len(worse) - 4:,} more" if len(worse) > 4 else ""
        listed = "; ".join(worse[:4]) + more
        reason = f"Over {100 * self.tolerance:g} % worse than the baseline: {listed}."
        return {"verdict": "missed", "reason": " ".join(filter(None, [now.reason, reason]))}
