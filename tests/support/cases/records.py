"""Reading a recorded table from its text."""

from pathlib import Path
from tempfile import TemporaryDirectory

from dpblocks.base.errors import InputError
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.reader import History, read_records

LONG = {"time": "t", "agent": "who", "measurements": "y"}


def roster(count=2, agents=None):
    return Agent(A=0.5, C=1, W=1, V=1, rho=1, count=1 if agents else count, agents=agents).roster(Scope())


def read(text, model=None, after=None, **data):
    """A long table of two agents, unless `data` says otherwise. `after` is the table before, as a job saves it."""
    data = {"time": "t", **data} if "columns" in data else {**LONG, **data}
    model = model or roster(len(data["columns"]) if "columns" in data else 2)
    blocks = model if isinstance(model, dict) else {"agents": model}
    history = after and History.model_validate_json(after.history.model_dump_json())
    with TemporaryDirectory() as folder:
        path = Path(folder, "d.csv")
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        try:
            return read_records(path, DataFormat(**data), blocks, history=history)
        except InputError as error:
            # The folder's random name could hold any digits.
            raise InputError(str(error).replace(str(path), path.name)) from None


def series(times, after=None, **data):
    """A wide table with one column, which numbers the rows from 0."""
    rows = "".join(f"{time};{index}\n" for index, time in enumerate(times))
    return read(f"t;y\n{rows}", after=after, columns=["y"], **data)
