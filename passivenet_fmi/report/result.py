"""What `run` and `probe` return: records that can show themselves in a notebook."""

from passivenet_fmi.report.record import ProbeRecord, RunRecord


class Result(RunRecord):
    """The outcome of `run`, with the fields of `result.json` as attributes.

    `holds` says whether the goal holds. The ends `from` and `to` of an edge are called `tail` and
    `head`. Inputs are the values that the agents themselves are given, after `input_offset` and
    `sign`. In a notebook, a result shows itself as tables and plots.
    """

    def _repr_html_(self) -> str:
        from passivenet_fmi.report.cards import run_card

        return run_card(self)


class ProbeResult(ProbeRecord):
    """The outcome of `probe`, which a notebook shows as tables and plots.

    `agent` has the samples, the time scale and the passivity findings, as for an agent of a
    `Result`. `monotone` is false where the samples refute monotonicity, and `ignores_input` is true
    where no input moved the output.
    """

    def _repr_html_(self) -> str:
        from passivenet_fmi.report.cards import probe_card

        return probe_card(self)
