"""One request at a time, and its reply.

pymodbus does the framing. Its clients are not used, because their waits cannot be cut short for a safe value, they
reconnect without saying so, and on a serial line they take a late reply for the next request's.
"""

import os
import select
import time
from contextlib import suppress

from pymodbus.framer import FramerRTU, FramerSocket

from ..link import Interrupted, Lost, MustYield, in_words
from .open_requests import OpenRequests, Sent
from .requests import Request, codec
from .urls import Host, SerialPort
from .wires import Wire, byte_time, frame_gap, open_wire

_SERIAL_FRAMING = 3  # bytes: the unit and the checksum
_LONGEST_FRAME = 260
_LOOKS_IN_A_PERIOD = 4
_REMEMBERED_TIMEOUTS, _REMEMBERED_AT_LEAST = 10, 5.0


class Line:
    def __init__(self, target: Host | SerialPort, period: float, timeout: float) -> None:
        self._target, self._period, self._timeout = target, period, timeout
        self._framer = FramerRTU(codec) if target.is_serial else FramerSocket(codec)
        self._byte_time, self._gap = byte_time(target), frame_gap(target)
        self.longest_ask = 2 * (2 * timeout + 2 * _LONGEST_FRAME * self._byte_time)
        # It outlasts `close`, since a unit on a serial line knows nothing of that.
        self._open_requests = OpenRequests(max(_REMEMBERED_TIMEOUTS * timeout, _REMEMBERED_AT_LEAST))
        self._last_delays: dict[tuple[int, bytes], float] = {}  # however late: by unit, and by unit and subject
        self._usual_delay: dict[int, float] = {}  # of its last one that was waited for
        self._wire: Wire | None = None
        self._received, self._received_at, self._number = b"", 0.0, 0

    def open(self, must_yield: MustYield) -> None:
        try:
            self._wire = open_wire(self._target, self._timeout)
        except OSError as error:
            raise Lost(in_words(error)) from None
        self._must_yield, self._received = must_yield, b""
        self._poller = select.poll()
        self._poller.register(self._wire.fileno(), select.POLLIN)

    def close(self) -> None:
        wire, self._wire = self._wire, None
        if wire:
            with suppress(OSError):
                wire.close()

    def check_open(self) -> None:
        """With nothing to ask, this alone shows that the other end has closed it. Raises Lost."""
        try:
            self._receive(0)
        except OSError as error:
            raise Lost(in_words(error)) from None

    def last_delay(self, request: Request) -> float:
        return max(self._last_delays.get((request.unit, subject), 0.0) for subject in (b"", request.subject))

    def ask(self, request: Request, patience: float) -> bytes | None:
        """The reply, or None if the unit has not given it within `patience`. Raises Lost and Interrupted."""
        try:
            if self._target.is_serial and not self._get_in_step(request, patience):
                return None
            return self._exchange(request, patience)
        except OSError as error:
            raise Lost(in_words(error)) from None

    def _get_in_step(self, request: Request, patience: float) -> bool:
        self._receive(0)
        if marker := self._open_requests.marker_for(request, time.monotonic()):
            self._exchange(marker, patience)
            return self._open_requests.marker_for(request, time.monotonic()) is None
        return True

    def _exchange(self, request: Request, patience: float) -> bytes | None:
        sent = self._send(request)
        start = sent.time + (len(request.body) + request.reply_size + 2 * _SERIAL_FRAMING) * self._byte_time
        # On a serial line, to talk over a reply that is only as slow as ever would garble both.
        usual = 2 * self._usual_delay.get(request.unit, 0.0) if self._target.is_serial else 0.0
        overdue, deadline = max(sent.time + self._period, start + usual), start + patience
        now = sent.time
        while True:
            next_look = max(overdue, now + self._period / _LOOKS_IN_A_PERIOD)
            self._receive(min(deadline, next_look) - now)
            now = time.monotonic()
            if sent.reply is not None:
                self._usual_delay[request.unit] = max(0.0, now - start)
                return sent.reply
            if now >= deadline:
                return None
            if now >= overdue and now - self._received_at >= self._gap and self._must_yield():
                raise Interrupted

    def _send(self, request: Request) -> Sent:
        if self._wire is None:
            raise Lost("it is closed")
        if self._target.is_serial:
            self._wait_for_gap()
        else:
            self._number = self._framer.next_transaction_id(self._number)
        sent = self._open_requests.add(request, self._number, time.monotonic())
        self._wire.send(self._framer.encode(request.body, request.unit, self._number))
        return sent

    def _wait_for_gap(self) -> None:
        """No longer than a frame can last, in case something babbles."""
        deadline = time.monotonic() + _LONGEST_FRAME * self._byte_time + self._gap
        self._receive(0)
        while (left := min(self._received_at + self._gap, deadline) - time.monotonic()) > 0:
            self._receive(left)
        self._received = b""

    def _receive(self, seconds: float) -> None:
        if self._wire is None or not self._poller.poll(max(0.0, seconds) * 1000):
            return
        try:
            data = os.read(self._wire.fileno(), 4096)
        except BlockingIOError:
            return
        if not data:
            raise Lost("the other end has closed it")
        self._received, self._received_at = self._received + data, time.monotonic()
        while self._received:
            used, unit, number, reply = self._framer.decode(self._received)
            if not used:
                self._received = self._received[-2 * _LONGEST_FRAME :]  # no more than this can be a frame's start
                return
            self._received = self._received[used:]
            if reply and (sent := self._open_requests.settle(unit, number, reply)):
                for subject in (b"", sent.request.subject):
                    self._last_delays[sent.request.unit, subject] = self._received_at - sent.time
