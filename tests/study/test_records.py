import networkx as nx

import passivenet_fmi as pn


def test_what_bears_on_the_result_comes_before_notices_about_files():
    agents = [
        pn.SampledAgent(name=f"pump{rest}", samples=[(u, rest + u) for u in (-9, -3, 3, 9)])
        for rest in (0, 1)
    ]
    network, notice = pn.Network(agents, nx.path_graph(2)), "A column was ignored."
    warnings = pn.run(pn.Scenario(network, epsilon=0.1, warnings=(notice,))).warnings
    order = [
        next(place for place, warning in enumerate(warnings) if words in warning)
        for words in ("times the least that works", "taken as exact", notice)
    ]
    assert order == sorted(order)
