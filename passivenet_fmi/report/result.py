"""What `run` and `probe` return: records that can show themselves in a notebook."""

from passivenet_fmi.report.record import ProbeRecord, RunRecord


class Result(RunRecord):
    """The outcome of `run`, with the fields of `result.json`."""

    def _repr_html_(self) -> str:
        from passivenet_fmi.report.cards import run_card

        return run_card(self)


class ProbeResult(ProbeRecord):
    """The outcome of `probe`."""

    def _repr_html_(self) -> str:
        from passivenet_fmi.report.cards import probe_card

        return probe_card(self)
