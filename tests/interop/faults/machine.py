"""No descriptors left, and a clock that jumps."""

import resource
from collections.abc import Callable
from contextlib import ExitStack

from support.agent import PASSED, REVOKED, Agent
from support.gateway import refusal
from support.process import eventually

from .rig import Rig
from .traffic import Traffic

DAY = 86_400


def no_descriptors(rig: Rig, _: Traffic) -> None:
    def ejections() -> int:
        return len(rig.gateway.events("endpoint ejected"))

    ejected = ejections()
    with Agent(rig.gateway) as agent, ExitStack() as stack:
        assert refusal(agent.get("/public")) == PASSED
        with rig.logging("no file descriptor is left"), rig.limited(resource.RLIMIT_NOFILE, 100):
            with rig.counting("faults_total", "no_descriptors"):
                for _number in range(150):
                    stack.enter_context(rig.connect(b"GET /nowhere HTTP/1.1\r\nhost: a\r\n\r\n"))
            waiting = stack.enter_context(rig.connect(b"GET /public HTTP/1.1\r\nhost: a\r\n\r\n"))

            assert rig.admin("/healthz") == "ok\n"
            assert agent.own_token()
            # It needs a new connection, even if an earlier one found a spare descriptor.
            unreachable = (502, "upstream_unreachable")
            eventually(lambda: refusal(agent.get("/flaky/once")) == unreachable, "a 502")
        eventually(lambda: refusal(agent.get("/public")) == PASSED, "descriptors to be free")
        # It was kept waiting, unless it was accepted at a moment with none for its upstream.
        assert waiting.recv(12) in (b"HTTP/1.1 200", b"HTTP/1.1 502")
    assert ejections() == ejected, "an upstream was blamed"
    eventually(lambda: rig.metric("config_current") == 1, "the config to be read again")


def clock_ahead(rig: Rig, traffic: Traffic, meanwhile: Callable[[], None] = lambda: None) -> None:
    """By more than grants and the audit trail are kept."""
    with Agent(rig.gateway) as agent, traffic.under_a_wrong_clock():
        jump(rig, 400 * DAY)
        assert agent.verdict(traffic.good, path="/bookings/forbidden") == (401, "expired")
        early = {"access_token": agent.own_token()}
        meanwhile()

        jump(rig, 0)
        assert agent.verdict(early, path="/offers/forbidden") == (401, "not_yet_valid")
        assert agent.verdict(traffic.revoked, path="/bookings/forbidden") == REVOKED


def clock_behind(rig: Rig, traffic: Traffic) -> None:
    with Agent(rig.gateway) as agent, traffic.under_a_wrong_clock():
        jump(rig, -2 * DAY)
        assert agent.verdict(traffic.good, path="/bookings/forbidden") == (401, "not_yet_valid")
        late = {"access_token": agent.own_token()}
        assert agent.verdict(late, path="/offers") == PASSED

        jump(rig, 0)
        assert agent.verdict(late, path="/offers/forbidden") == (401, "expired")


def jump(rig: Rig, seconds_ahead: int) -> None:
    with rig.logging("the clock jumped"), rig.counting("faults_total", "clock_jump"):
        rig.set_clock(seconds_ahead)
