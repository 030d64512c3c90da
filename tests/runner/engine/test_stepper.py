import control
import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.stepper import Stepper

from support.cases.small_diagrams import TAIL, diagram


def test_a_feedback_loop_agrees_with_python_control():
    A, B, C = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    blocks = {
        "wanted": dp.Sine(period=9),
        "error": dp.Sum(signs="+-"),
        "gain": dp.Gain(K=0.3),
        "system": dp.StateSpace(A=A, B=B, C=C),
    }
    wires = ["wanted -> error.in1", "error -> gain -> system -> error.in2"]
    stepper = Stepper(dp.plan(dp.Diagram(blocks, wires, private=False)).program, 1, SeededNoise(0, [0]))
    found = [stepper.step()[Port("system", "out")].item() for _ in range(30)]
    loop = control.feedback(0.3 * control.ss(A, B, C, 0, dt=1))
    assert found == pytest.approx(
        control.forced_response(loop, U=np.sin(2 * np.pi * np.arange(30) / 9)).outputs
    )


def test_an_override_takes_a_ports_place_downstream():
    """A vague prior and no process noise: the estimate is the running mean."""
    plant = dp.Agent(A=1, C=1, W=0, V=1e-6, P0=1e12, rho=1)
    program = dp.plan(diagram(f"plant.y -> {TAIL}", plant=plant, private=False, horizon=2)).program
    stepper = Stepper(program, 1, SeededNoise(0, [0]))
    steps = [stepper.step({Port("plant", "y"): lambda _, y=y: np.array([[y]])}) for y in (1.0, 3.0, 5.0)]
    assert [signals[Port("out", "out")].item() for signals in steps] == pytest.approx([1, 2, 3])


class Faulty(dp.Block):
    fault: str

    def output(self, step, port):
        if self.fault == "writes":
            step.input[:] = 0
        return {"flat": step.input[:, 0], "nothing": None, "complex": step.input * 1j}[self.fault]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("flat", r"returned shape \(4,\) at step 0"),
        ("nothing", "returned NoneType"),
        ("complex", "complex128"),
        ("writes", "read-only"),
        ("raises", "failed at step 0: KeyError"),
    ],
)
def test_a_faulty_block_is_named_and_leaves_no_file(fault, words, tmp_path):
    study = diagram("plant.y -> noise -> filter -> total -> own -> out", own=Faulty(fault=fault))
    with pytest.raises(dp.DpblocksError, match=f"'own'.*{words}"):
        dp.run(study, tmp_path / "log.h5", runs=4, steps=3)
    assert not list(tmp_path.iterdir())
