"""Run an SSP archive in libcosim, in a process of its own, since it aborts on some errors."""

import json
import subprocess
import sys


def run_ssp(archive, stop, variables):
    """Return each (component, variable) at `stop`, with the step that the archive states."""
    command = [sys.executable, __file__, str(archive), repr(stop), json.dumps(variables)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def _run(archive, stop, variables):
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
    from libcosimpy.CosimObserver import CosimObserver

    log_output_level(CosimLogLevel.WARNING)
    execution = CosimExecution.from_ssp_file(archive)
    observer = CosimObserver.create_last_value()
    assert execution.add_observer(observer)
    assert execution.simulate_until(stop * 1e9)
    values = []
    for component, name in variables:
        index = execution.slave_index_from_instance_name(component)
        references = {v.name.decode(): v.reference for v in execution.slave_variables(index)}
        values += observer.last_real_values(index, [references[name]])
    return values


if __name__ == "__main__":
    print(json.dumps(_run(sys.argv[1], float(sys.argv[2]), json.loads(sys.argv[3]))))
