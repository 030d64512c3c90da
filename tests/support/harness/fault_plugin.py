"""A plugin whose block, at a chosen moment, does to a study what users and machines do.

Run as a script, this is the dpblocks command, with short tasks, a checkpoint after each, and workers from the start.
"""

import os
import resource
import signal
import sys
import time
from pathlib import Path

import dpblocks as dp

SCENARIO = """
version: 1
privacy: {epsilon: 1, delta: 0.01}
blocks:
  plant:  {type: Agent, count: 3, A: 0.9, C: 1, W: 0.1, V: 0.2, rho: 1}
  mix:    {type: Aggregator, D: {each: 1}}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  total:  {type: Readout, L: {each: 1}}
  trip:   {type: Tripwire}
  out:    {type: Publish}
wires: [noise -> filter -> total]
topologies:
  plain:   [plant.y -> noise, total -> out]
  tripped: [plant.y -> mix -> noise, total -> trip -> out]
run: {runs: 1000, steps: 300, burn_in: 50, seed: 3, log: [out]}
"""
SHORT_LAST_BATCH = 1000 % 128


class Tripwire(dp.Block):
    """A wire. Late in the last batch, it does what the file `trip` in the folder $TRIPWIRE says, once."""

    def output(self, step, port):
        if "TRIPWIRE" in os.environ and step.t == 299:
            folder = Path(os.environ["TRIPWIRE"])
            with (folder / "batches").open("a") as file:
                file.write(".")
            if len(step.input) == SHORT_LAST_BATCH and (folder / "trip").exists():
                self._trip(folder, (folder / "trip").read_text())
        return step.input

    def _trip(self, folder, action):
        if action != "lose every worker":
            (folder / "trip").unlink()
        if action == "interrupt":
            os.killpg(0, signal.SIGINT)  # as Ctrl-C does; the tests give each command a group of its own
        elif action == "kill":
            os.kill(os.getpgid(0), signal.SIGKILL)
        elif action.startswith("lose"):
            os.kill(os.getpid(), signal.SIGKILL)
        elif action == "fill the disk":
            return resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))
        elif action == "wait":
            while not (folder / "go").exists():
                time.sleep(0.02)
            return None
        return time.sleep(200)


if __name__ == "__main__":
    from dpblocks.cli.main import main
    from dpblocks.runner.monte_carlo import local_pool, partial_folder, process_pool, simulation

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    partial_folder.QUICK_SECONDS, partial_folder.SAVING_SHARE, simulation.TASK_COST = 0, float("inf"), 1
    local_pool.WORTH_PROCESSES = local_pool.TRIAL_SECONDS = local_pool.START_SECONDS = 0
    process_pool.MOST_LOSSES = 2
    sys.exit(main())
