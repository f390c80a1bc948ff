"""Rerun the case study of the paper on FMUs, and set the results beside the printed ones.

The paper is Sharf, Koch, Zelazo and Allgöwer, "Model-Free Practical Cooperative Control for
Diffusively Coupled Systems". It does not give its random draws, so the vehicles here are our own.

    python scenarios/case_study.py [--out DIR]
"""

import argparse
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

import passivenet_fmi as pn

REFERENCE = 1.5

# The paper's table: for each number of experiments, its gain and how far that is above its m/M.
PRINTED_TABLE = {3: (213.638, 4.11), 4: (104.308, 1.50), 10: (67.316, 0.61), 20: (55.161, 0.32)}
# The errors in the paper's figure for Algorithm 3, by iteration.
PRINTED_ERRORS = (
    12.220, 2.3378, 1.4098, 1.0146, 0.78728, 0.64250, 0.54641, 0.47728, 0.42457, 0.38283,
    0.34886, 0.32060, 0.29670, 0.27620, 0.25840, 0.24281, 0.22902, 0.21673, 0.20571, 0.19578,
)  # fmt: skip


def exact_gain(scenario):
    """The exact m/M, from the vehicles' equations. No method gets to see them."""
    c, w = (
        np.array([agent.parameters[name] for agent in scenario.network.agents]) for name in "cw"
    )
    m = c * REFERENCE**3 / 3 - w * REFERENCE + 2 / 3 * np.abs(w) ** 1.5 / np.sqrt(c)
    return m.sum() / (scenario.epsilon**2 / 2)


def printed_norm(iteration):
    return (0.1 + 2 * iteration) * 30**0.5


def print_experiments(scenario, design):
    name = scenario.network.agents[0].name
    print(f"Algorithm 1's experiments on {name}, as (input, output):")
    print("  " + ", ".join(f"({u:.4f}, {y:.4f})" for u, y, _, _ in design.samples[0]))
    widened = np.count_nonzero(design.extra_experiments)
    print(f"  {widened} of 30 vehicles needed more, to bracket u = 0 and y = {REFERENCE}.")


def print_table(designs, exact):
    print(f"\nAlgorithm 2. The exact m/M is {exact:.1f}.")
    print("  experiments       gain   excess | paper: gain   excess")
    for count, design in designs.items():
        gain, (printed, excess) = design.gains[0], PRINTED_TABLE[count]
        print(f"  {count:11} {gain:10.1f} {gain / exact - 1:8.0%} | {printed:11.3f} {excess:8.0%}")


def print_iterations(design):
    print("\nAlgorithm 3, from 0.1 with step 2.")
    print("  iteration    norm     error | paper: error")
    for iteration, printed in enumerate(PRINTED_ERRORS):
        ours = " " * 9
        if iteration < len(design.history):
            ours = f"{design.history[iteration].error:9.4f}"
        print(f"  {iteration:9} {printed_norm(iteration):7.2f} {ours} | {printed:12.4f}")
    print(f"  It stops at the gain {design.gains[0]:.1f}.")


def print_certified(result):
    most = max(agent.experiments for agent in result.agents)
    print(f"\nThe certified gain is {result.edges[0].gain:.2f}, from at most {most} experiments.")
    print(f"  Proven bound {result.bound:.4f}, co-simulated error {result.error:.4f}.")


def draw(scenario, designs, exact, iterative, certified):
    network = scenario.network
    titles = [
        "Algorithm 1: output against input",
        "Velocities against time, at the three-experiment gain",
        "Algorithm 2: gain against experiments",
        "Algorithm 2: excess over the exact m/M, in %",
        "Algorithm 3: error against iteration",
        "Algorithm 3: norm of the gains against iteration",
    ]
    figure = make_subplots(rows=3, cols=2, subplot_titles=titles)
    colours = {"ours": "#0072b2", "paper": "#d55e00", "certified": "#009e73"}
    shown = set()

    def add(panel, x, y, name, mode="lines+markers"):
        line = {"color": colours.get(name), "width": 2 if name in colours else 1}
        first = name in colours and name not in shown
        shown.add(name)
        trace = go.Scatter(x=list(x), y=list(y), name=name, mode=mode, line=line, showlegend=first)
        figure.add_trace(trace, row=1 + panel // 2, col=1 + panel % 2)

    trajectory = pn.simulate(network, designs[3].gains, stop=0.005, interval=2.5e-5)
    for agent, samples in zip(network.agents, designs[3].samples, strict=True):
        inputs, outputs, _, _ = zip(*sorted(samples), strict=True)
        add(0, inputs, outputs, agent.name)
        add(1, trajectory.time, trajectory[agent.name], agent.name, "lines")

    gains = np.array([design.gains[0] for design in designs.values()])
    printed, excess = np.array(list(PRINTED_TABLE.values())).T
    add(2, designs, gains, "ours")
    add(2, designs, printed, "paper")
    most = max(agent.experiments for agent in certified.agents)
    add(2, [most], [certified.edges[0].gain], "certified", "markers")
    add(3, designs, 100 * (gains / exact - 1), "ours")
    add(3, designs, 100 * excess, "paper")

    ours, theirs = range(len(iterative.history)), range(len(PRINTED_ERRORS))
    add(4, theirs, PRINTED_ERRORS, "paper")
    add(4, ours, [step.error for step in iterative.history], "ours")
    add(5, theirs, map(printed_norm, theirs), "paper")
    add(5, ours, [step.gain_norm for step in iterative.history], "ours")
    for row in (2, 3):
        figure.update_yaxes(type="log", row=row, col=1)
    figure.update_layout(title="Thirty vehicles on a cycle", height=1100, template="plotly_white")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("results/case_study"))
    out = parser.parse_args().out

    scenario = pn.load_scenario(Path(__file__).with_name("vehicles.toml"))
    network, epsilon, exact = scenario.network, scenario.epsilon, exact_gain(scenario)
    # Measured afresh, so that the count of experiments owes nothing to earlier runs.
    certified = pn.run(scenario, fresh=True)
    designs = {
        count: pn.synthesize(
            network,
            epsilon=epsilon,
            method="three-experiment",
            reference=REFERENCE,
            max_experiments=count,
        )
        for count in PRINTED_TABLE
    }
    iterative = pn.synthesize(
        network, epsilon=epsilon, method="iterative", initial_gain=0.1, step_size=2
    )

    print_experiments(scenario, designs[3])
    print_table(designs, exact)
    print_iterations(iterative)
    print_certified(certified)
    out.mkdir(parents=True, exist_ok=True)
    draw(scenario, designs, exact, iterative, certified).write_html(out / "case_study.html")
    print(f"\nThe figures are in {out / 'case_study.html'}.")


if __name__ == "__main__":
    main()
