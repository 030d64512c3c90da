"""The MQTT transport, on a real broker."""

import shutil
import subprocess
import time
from contextlib import ExitStack, closing

import pytest

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.runner.parties import mqtt
from dpblocks.runner.parties.transport import connect

from support.harness.mosquitto import ABSENT, PROGRAM, Mosquitto

pytestmark = pytest.mark.skipif(not PROGRAM, reason=ABSENT)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def opened(broker):
    with ExitStack() as stack:
        yield lambda suffix="": stack.enter_context(closing(connect(broker.address + suffix)))


def contents(transport, step, limit=100):
    return [parcel.content for parcel in transport.fetch("report", step, limit)]


def eventually(transport, step, count):
    deadline = time.monotonic() + 60
    while len(found := contents(transport, step)) < count and time.monotonic() < deadline:
        transport.wait(1)
    return found


def test_a_party_that_comes_late_finds_each_step_and_no_other_job(opened):
    sender = opened()
    for step in range(10):
        for name in ("a", "b/+#é"):
            sender.send("report", step, name, f"{step}{name[0]}".encode())
    sender.close()
    late, other = opened(), opened("2")
    assert late.steps("report", 7) == {7, 8, 9}
    assert late.steps("report", 5) == {5, 6, 7, 8, 9}
    for step in [*range(10), 0]:
        assert sorted(contents(late, step)) == [b"%da" % step, b"%db" % step]
    assert len(late._inboxes) == mqtt.WATCHED_STEPS
    assert not (late.steps("answer", 0) or other.steps("report", 0) or contents(other, 0))


def test_a_repeat_is_one_message_and_an_altered_one_does_not_hide_the_true_one(opened):
    sender, receiver = opened(), opened()
    sender.send("report", 0, "a", b"altered")
    known = {parcel.place for parcel in receiver.fetch("report", 0, 100)}
    for content in (b"true", b"true", b"x" * 101):
        sender.send("report", 0, "a", content)
    assert [parcel.content for parcel in receiver.fetch("report", 0, 100, known)] == [b"true", None]


def test_a_broker_that_lost_everything_is_filled_again_by_those_who_stay(broker, opened):
    stays, leaves, receiver = opened(), opened(), opened()
    stays.send("report", 0, "a", b"kept")
    leaves.send("report", 0, "b", b"lost")
    leaves.close()
    assert contents(receiver, 1) == []
    broker.restart()
    stays.send("report", 1, "a", b"sent meanwhile")
    assert eventually(receiver, 1, 1) == [b"sent meanwhile"]
    assert contents(late := opened(), 0) == [b"kept"]
    assert late.steps("report", 0) == {0, 1}


def test_what_is_kept_to_send_again_is_bounded(opened, monkeypatch):
    monkeypatch.setattr(mqtt, "OUTBOX_BYTES", 2000)
    sender = opened()
    for step in range(50):
        sender.send("report", step, "a", bytes(100))
    assert len(sender._outbox) < 12


def test_a_broker_that_stays_away_is_an_error(broker, opened, monkeypatch):
    sender = opened()
    broker.__exit__()
    monkeypatch.setattr(mqtt, "PATIENCE", 0.1)
    monkeypatch.setattr(mqtt, "FIRST_PATIENCE", 0.1)
    with pytest.raises(DpblocksError, match="has not answered"):
        sender.send("report", 0, "a", b"x")
    with pytest.raises(DpblocksError, match="cannot reach the broker"):
        opened()


@pytest.mark.parametrize("tail", ["", "/", "/a/#", "/a/+", "/%23", "/$SYS", "/a?b", "x/job"])
def test_a_bad_address_is_refused_without_its_password(broker, tail):
    with pytest.raises(InputError, match="HOST:PORT/TOPIC") as caught:
        connect(f"mqtt://me:secret@127.0.0.1:{broker.port}{tail}")
    assert "secret" not in str(caught.value)


@pytest.mark.skipif(not (shutil.which("openssl") and shutil.which("mosquitto_passwd")), reason="no openssl")
def test_tls_checks_the_certificate_and_the_broker_the_password(tmp_path, monkeypatch):
    key, certificate, users = (tmp_path / name for name in ("key.pem", "certificate.pem", "users"))
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=test"
    extension = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*request.split(), *extension, "-keyout", key, "-out", certificate], check=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "me", "p@ss"], check=True)
    with Mosquitto(tmp_path, f"certfile {certificate}\nkeyfile {key}\npassword_file {users}") as broker:
        address = f"mqtts://me:p%40ss@127.0.0.1:{broker.port}/job"
        with pytest.raises(DpblocksError, match="CERTIFICATE_VERIFY_FAILED"):
            connect(address)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        with pytest.raises(DpblocksError, match="refuses the connection"):
            connect(address.replace("p%40ss", "wrong"))
        with closing(connect(address)) as transport:
            transport.send("report", 0, "a", b"x")
            assert contents(transport, 0) == [b"x"]
