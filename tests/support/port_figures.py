"""Print the figures of docs/ideas/several-ports.md: `python -m tests.support.port_figures`."""

import resource
import time
from itertools import product

import networkx as nx
import numpy as np

from passivenet_fmi.analysis.ports.network import Leader
from passivenet_fmi.synthesis.ports.methods import design_with
from tests.support.port_fleets import BodyLab, fleet, least_gain, network_of, true_state

EPSILON = 0.2
# Whether the formation travels, whether it has a leader, and the least uncertainty of a sample.
KINDS = [
    (False, False, 1e-5),
    (False, False, 1e-4),
    (False, False, 1e-3),
    (True, True, 1e-5),
    (True, False, 1e-6),
    (True, False, 1e-5),
]
GRAPHS = [nx.cycle_graph, nx.path_graph, lambda count: nx.star_graph(count - 1)]


def tightness(moving, led, noise, ports):
    experiments, excesses = [], []
    for count, seed in product((4, 8, 16, 30), range(len(GRAPHS))):
        bodies = fleet(count, ports, seed)
        leaders = {0: Leader(0.0, 0.5)} if led else {}
        network = network_of(GRAPHS[seed](count), ports, leaders=leaders, moving=moving)
        lab = BodyLab(bodies, noise, seed)
        design = design_with(network, EPSILON, lab)
        experiments.append(lab.counts.max())
        if design.gains is None:
            excesses.append(np.inf)
            continue
        assert true_state(network, bodies, design.gains)[2] <= design.bound <= EPSILON
        excesses.append(design.gains[0] / least_gain(network, bodies, EPSILON, design.gains[0]))
    return f"{max(excesses):.2f}, {min(experiments)} to {max(experiments)}"


class TimedLab(BodyLab):
    seconds = 0.0

    def measure(self, experiments):
        start = time.process_time()
        answers = super().measure(experiments)
        self.seconds += time.process_time() - start
        return answers


def cost(graph):
    lab = TimedLab(fleet(len(graph), 3))
    start = time.process_time()
    design = design_with(network_of(graph, 3), EPSILON, lab)
    seconds = time.process_time() - start - lab.seconds
    assert design.bound <= EPSILON and not design.warnings
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"{seconds:.1f} s, {megabytes:.0f} MB, {lab.counts.max()} experiments"


if __name__ == "__main__":
    print("ring", cost(nx.cycle_graph(1000)))
    print("grid", cost(nx.grid_2d_graph(25, 40)))
    print("random", cost(nx.random_regular_graph(4, 1000, seed=0)))
    for kind in KINDS:
        print(*kind, *(tightness(*kind, ports) for ports in (2, 3, 6)), sep=" | ", flush=True)
