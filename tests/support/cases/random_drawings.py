"""Seeded tangles in the form of `outline.structure`, far wilder than a diagram that would compile."""

import numpy as np

NAMES = (
    "b",
    "x_",
    "plant.inner.stage",
    "a very long name, with many words in it, that goes on and on and on and on and on and on and on ",
    "W" * 40,
    "καλμαν",
    "卡尔曼滤波器",
    "مرشح",
    '$x^$ <b>&"',
)
KINDS = {
    "Agent": (["u"], ["y", "x"]),
    "KalmanFilter": (["in", "u"], ["estimate", "prior", "innovation"]),
    "Constant": ([], ["out"]),
    "Gain": (["in"], ["out"]),
    "Delay": (["in"], ["out"]),
    "Publish": (["in"], ["out"]),
    "Sum": (None, ["out"]),
    "Concat": (None, ["out"]),
    "MyOwnVeryLongNamedHVACBlockType": (["reference", "measured_output"], ["command", "fault"]),
}


def random_structure(seed, size):
    """Most wires come from a block just before; some come from anywhere, the block itself included."""
    rng = np.random.default_rng(seed)
    blocks = []
    for index in range(size):
        kind = str(rng.choice(list(KINDS)))
        inputs, outputs = KINDS[kind]
        if inputs is None:
            inputs = [f"in{number + 1}" for number in range(rng.choice([1, 2, 2, 2, 2, 3, 7]))]
        name = NAMES[rng.integers(len(NAMES)) if rng.random() < 0.4 else 0] + str(index)
        blocks.append({"name": name, "type": kind, "inputs": inputs, "outputs": outputs})
        if kind == "Agent":
            blocks[-1]["agents"] = int(10 ** rng.uniform(0, 6))
        if kind == "Sum":
            blocks[-1]["signs"] = "".join(rng.choice(["+", "-"], len(inputs)))
    signals = [
        {
            "name": f"{block['name']}.{port}",
            "block": block["name"],
            "port": port,
            "width": int(10 ** rng.uniform(0, 6)),
            "status": str(rng.choice(["private", "noisy", "public"])),
        }
        for block in blocks
        for port in block["outputs"]
    ]
    wires = []
    for index, block in enumerate(blocks):
        for port in block["inputs"]:
            source = blocks[rng.integers(size) if rng.random() < 0.2 else max(index - rng.geometric(0.5), 0)]
            signal = f"{source['name']}.{rng.choice(source['outputs'])}"
            wires.append({"signal": signal, "block": block["name"], "port": port})
    if not wires:
        return random_structure(seed + 1, size)
    return {"blocks": blocks, "signals": signals, "wires": wires}
