import fcntl
import importlib.util
import logging
import socket
import struct
import subprocess
import sys

import pytest
from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from cryptography.x509.oid import ExtendedKeyUsageOID
from devices.relays import TcpRelay
from devices.running import Running, plan_of
from devices.ua_server import URI, UaServer

import shmbus

from support import unshare, wait_until

LEVEL = 'read.level = { node = "ns=2;s=Level" }\n'
VALVE = 'write.valve = { node = "ns=2;s=Valve", topic = "valve", safe = false, max_age = "60s" }\n'
SPEED = 'write.speed = { node = "ns=2;s=Speed", topic = "speed", safe = 0, max_age = "60s" }\n'
CLONE_NEWNET = 0x40000000


@pytest.fixture(scope="module")
def shared_server():
    made = UaServer()
    yield made
    made.close()


@pytest.fixture
def plc(shared_server):
    shared_server.relay, shared_server.password = TcpRelay(is_modbus=False), None
    shared_server.url = f"opc.{shared_server.relay.url}"
    shared_server.relay.listen(shared_server.start())
    yield shared_server
    shared_server.relay.close()
    shared_server.stop()


def restart(plc, **options):
    plc.stop()
    plc.relay.listen(plc.start(**options))


def test_one_read_for_each_poll_and_a_write_takes_the_nodes_type(plc, start):
    others = 'read.back = { node = "ns=2;s=Speed" }\nwrite.alive = { node = "ns=2;s=Alive", heartbeat = true }'
    drive = start(LEVEL + VALVE + SPEED + others, opcua=plc.url)
    assert (drive.values("level")[0], plc.get("Valve"), plc.get("Speed")) == (0.5, False, 0)
    drive.keep_commanding("valve", True)
    drive.keep_commanding("speed", 12.0)
    drive.expect("back", 12)
    wait_until(lambda: plc.get("Valve") and plc.get("Alive") > 1)
    assert plc.do(plc.node("Speed").read_data_value()).Value.VariantType == ua.VariantType.Int16
    drive.keep_commanding("speed", 40_000)
    drive.finding("40000 is outside the range of Int16")
    assert plc.get("Speed") == 0
    drive.stop()
    assert plc.get("Valve") is False
    assert set(plc.read_sizes) == {2}


def test_a_bad_or_unknown_node_is_none_and_the_others_go_on(plc, start):
    points = """
        read.later = { node = "ns=2;s=Later" }
        read.speed = { node = "ns=2;s=Speed" }
        read.elsewhere = { node = "nsu=urn:nowhere;s=Level" }
        write.later = { node = "ns=2;s=Later", topic = "later", safe = 3, max_age = "60s" }
        write.alive = { node = "ns=2;s=Alive", topic = "alive", safe = 256, max_age = "60s" }
    """
    drive = start(LEVEL + points, opcua=plc.url)
    assert [drive.values(name)[0] for name in ("level", "later", "elsewhere")] == [0.5, None, None]
    drive.finding("cannot read later: ns=2;s=Later: the server says BadNodeIdUnknown")
    drive.finding("cannot write later: ns=2;s=Later: the server says BadNodeIdUnknown")
    drive.finding("no namespace urn:nowhere")
    drive.finding("cannot write alive: its safe value does not fit: 256 is outside the range of Byte")
    plc.set("Level", ua.DataValue(0.5, ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)))
    drive.expect("level", None)
    plc.add("Later", 1.0)
    drive.expect("later", 3.0)
    wait_until(lambda: not any("later" in each for each in drive.findings()))
    assert drive.values("speed")[-1] == 99


def test_a_server_that_renumbers_its_namespaces_at_a_restart(plc, start, bus):
    drive = start(LEVEL + VALVE + f'read.by_uri = {{ node = "nsu={URI};s=Level" }}', opcua=plc.url, timeout="1s")
    drive.expect("level", 0.5)
    plc.stop()
    drive.finding("has no link")
    bus.publish("valve", True)
    plc.relay.listen(plc.start(before=["urn:new"]))
    drive.wait_until_mended()
    drive.wait_for_polls(3)
    assert set(drive.values("level")) == set(drive.values("by_uri")) == {0.5}
    assert (plc.get("Valve"), plc.get("Valve", namespace=2)) == (False, True)


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_server_that_limits_the_nodes_in_a_read(plc, start, is_stated):
    limit = plc.server.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    plc.most_in_a_read = 3
    plc.do(limit.write_value(ua.Variant(3 if is_stated else 0, ua.VariantType.UInt32)))
    drive = start("".join(LEVEL.replace("level", f"r{number}") for number in range(10)), opcua=plc.url)
    assert [drive.values(f"r{number}")[0] for number in range(10)] == [0.5] * 10
    assert (max(plc.read_sizes) == 3) == is_stated
    assert drive.findings() == []


def test_a_link_that_goes_silent_comes_back(plc, start):
    drive = start(LEVEL, opcua=plc.url, timeout="300ms")
    drive.expect("level", 0.5)
    plc.relay.holds_replies = True
    drive.finding("the server does not answer")
    plc.set("Level", ua.DataValue(0.7))
    plc.relay.holds_replies = False
    drive.expect("level", 0.7)
    drive.wait_until_mended()


def test_safe_does_not_wait_for_a_read_that_is_timing_out(plc, start):
    drive = start(LEVEL + VALVE.replace("60s", "1s"), opcua=plc.url)
    drive.keep_commanding("valve", True)
    wait_until(lambda: plc.get("Valve"))
    plc.relay.drops = lambda unit, data: b"Level" in data and setattr(plc.relay, "holds_replies", True)
    wait_until(lambda: plc.relay.held)
    drive.stop_commanding()
    wait_until(lambda: not plc.get("Valve"))
    plc.relay.drops, plc.relay.holds_replies = lambda unit, data: False, False


def test_a_password_and_certificates_come_from_the_environment(plc, start, monkeypatch, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for who, uri in (("client", "urn:shmbus:test"), ("server", plc.server.get_application_uri())):
        files = tmp_path / f"{who}.pem", tmp_path / f"{who}.der"
        plc.do(setup_self_signed_certificate(*files, uri, "localhost", uses, {}))
    plc.do(plc.server.load_certificate(tmp_path / "server.der"))
    plc.do(plc.server.load_private_key(tmp_path / "server.pem"))
    plc.password = "another"
    restart(plc, policy=ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt)
    (tmp_path / "password").write_text("hunter2\n")
    monkeypatch.setenv("OPCUA_USER", "operator")
    files = {"PASSWORD_FILE": "password", "CERT": "client.der", "KEY": "client.pem", "SERVER_CERT": "server.der"}
    for variable, file in files.items():
        monkeypatch.setenv(f"OPCUA_{variable}", str(tmp_path / file))
    drive = start(LEVEL, opcua=plc.url)
    drive.finding("the server says BadUserAccessDenied")
    plc.password = "hunter2"
    drive.expect("level", 0.5)
    assert "hunter2" not in caplog.text
    assert not any(b"hunter2" in data or b"Level" in data for _, data in plc.relay.requests)


@pytest.mark.parametrize(
    ("variables", "part"),
    [(["USER"], "or neither"), (["CERT"], "or none"), (["CERT", "KEY", "SERVER_CERT"], "PEM or DER")],
)
def test_credentials_that_cannot_work_are_refused(plc, start, monkeypatch, variables, part):
    for variable in variables:
        monkeypatch.setenv(f"OPCUA_{variable}", __file__)
    drive = start(LEVEL, opcua=plc.url)
    assert part in str(drive.error)
    drive.error = None


O6_SERVER = """
import sys, o6
with o6.Server(port=4840) as server:
    for name, value in (("Level", 0.5), ("Valve", True), ("Speed", o6.Int16(99))):
        server.addVariable(name, server.objectsNode, value, nodeId=f"ns=1;s={name}")
    sys.stdin.read()
"""


def against_o6(parent, name):
    """o6 listens on every interface, so it gets a network of its own that has only loopback."""
    unshare(CLONE_NEWNET)
    with socket.socket() as any_socket:
        set_flags, up = 0x8914, 1
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH22x", b"lo", up))
    back = (
        'read.back = { node = "ns=2;s=Speed" }\nread.open = { node = "ns=2;s=Valve" }\nread.no = { node = "i=99999" }'
    )
    text = (LEVEL + VALVE + SPEED + back).replace("ns=2", "ns=1")
    with subprocess.Popen([sys.executable, "-c", O6_SERVER], stdin=subprocess.PIPE), shmbus.Bus(name) as bus:
        drive = Running(bus, plan_of(text, opcua="opc.tcp://127.0.0.1", period="10ms", timeout="60s"))
        try:
            for point, value in (("level", 0.5), ("back", 0), ("open", False), ("no", None)):
                drive.expect(point, value)
            drive.keep_commanding("speed", 12)
            drive.expect("back", 12)
        finally:
            drive.stop()
    return drive.device.counts.unsafe


@pytest.mark.skipif(not importlib.util.find_spec("o6"), reason="o6, which has a commercial licence, is not installed")
def test_an_independent_server(spawn, name):
    assert spawn(against_o6, name).result() == ()


def test_a_lost_link_is_noticed_with_nothing_to_read(plc, start):
    drive = start(VALVE.replace('"60s"', '"inf"'), opcua=plc.url, timeout="1s")
    drive.expect("connected", True)
    plc.relay.close()
    drive.expect("connected", False)


def test_a_shortage_of_descriptors_is_a_lost_link(plc, start, monkeypatch):
    def refuse():
        raise OSError(24, "no descriptors")

    monkeypatch.setattr("shmbus.devices.opcua.link.Loop", refuse)
    drive = start(LEVEL, opcua=plc.url, timeout="1s")
    drive.finding("no descriptors")
    monkeypatch.undo()
    drive.expect("level", 0.5)
