"""A real MQTT broker on loopback, which keeps nothing when it is killed."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress

PROGRAM = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
ABSENT = "the MQTT broker mosquitto is not installed"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Mosquitto:
    """`settings` are further lines of its configuration."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.address, self._file = f"mqtt://127.0.0.1:{self.port}/job", folder / "mosquitto.conf"
        # Started by root, it would become a user who cannot read the folder.
        lines = [
            f"listener {self.port} 127.0.0.1",
            "user root",
            "max_queued_messages 0",
            "set_tcp_nodelay true",
        ]
        self._file.write_text("\n".join([*lines, settings, ""]))

    def __enter__(self):
        self._process = subprocess.Popen([PROGRAM, "-c", self._file], stderr=subprocess.DEVNULL)
        while self._process.poll() is None:
            with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", self.port)):
                return self
            time.sleep(0.01)
        raise RuntimeError("mosquitto did not start")

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def restart(self):
        self.__exit__()
        self.__enter__()
