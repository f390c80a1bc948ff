"""The bodies of `port_fleets` as Modelica agents: mass·dv/dt = u − body(v)."""

import numpy as np

from passivenet_fmi import ModelicaAgent


def body_source(folder, ports):
    """The outputs are the speeds `v` and the positions `x`."""
    span = range(1, ports + 1)

    def row(name, j, vector):
        return " + ".join(f"{name}{j}{k}*{vector}[{k}]" for k in span)

    lines = [f"model Body{ports}", f"input Real u[{ports}];"]
    lines += [f"output Real {name}[{ports}](each start = 0, each fixed = true);" for name in "vx"]
    lines += [f"Real along[{ports}];", f"Real force[{ports}];", "parameter Real mass = 1;"]
    lines += [f"parameter Real {name}{j} = 0;" for name in ("drag", "load") for j in span]
    lines += [f"parameter Real {name}{j}{k} = 0;" for name in "ad" for j in span for k in span]
    lines.append("equation")
    for j in span:
        drag = " + ".join(f"d{k}{j}*force[{k}]" for k in span)
        lines += [
            f"along[{j}] = {row('d', j, 'v')};",
            f"force[{j}] = drag{j}*abs(along[{j}])*along[{j}];",
            f"mass*der(v[{j}]) = u[{j}] + load{j} - ({row('a', j, 'v')}) - ({drag});",
            f"der(x[{j}]) = v[{j}];",
        ]
    path = folder / f"Body{ports}.mo"
    path.write_text("\n".join([*lines, f"end Body{ports};"]))
    return path


def body_parameters(body):
    tables = {"a": body.linear, "d": body.directions, "drag": body.drag, "load": body.load}
    return {
        name + "".join(str(k + 1) for k in place): float(value)
        for name, table in tables.items()
        for place, value in np.ndenumerate(table)
    }


def body_agents(folder, bodies, output="v", **fields):
    source = body_source(folder, len(bodies[0].load))
    return [
        ModelicaAgent(
            source.stem,
            source=source,
            name=f"a{i}",
            parameters=body_parameters(body),
            **{"input": "u", "output": output, **fields},
        )
        for i, body in enumerate(bodies)
    ]
