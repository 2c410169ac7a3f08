"""The link to a Modbus device."""

import logging
import time
from collections.abc import Hashable, Iterator, Mapping

from ..kinds import Kind, Value
from ..link import Interrupted, MustYield, Reading, Refused, Rejected, Silent
from ..points import Plan
from .blocks import Block, blocks_of
from .line import Line
from .registers import Place, counting_hint
from .requests import IS_EXCEPTION, Request, write_request
from .silences import Silences

_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _FAILURE = 1, 2, 3, 4
_FROM_A_GATEWAY = (10, 11)  # it has no path to the unit, or no answer from it
_MEANINGS = {
    _ILLEGAL_FUNCTION: "illegal function",
    _ILLEGAL_ADDRESS: "illegal address",
    _ILLEGAL_VALUE: "illegal value",
    _FAILURE: "device failure",
    5: "still at work",
    6: "busy",
}


class ModbusLink:
    def __init__(self, plan: Plan) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log each bad frame
        self._plan, self._line = plan, Line(plan.target, plan.period, plan.timeout)
        self._places: dict[str, Place] = {point.name: point.place for point in plan.written}
        self.kinds: Mapping[str, Kind] = {point.name: point.kind for point in plan.written}
        self.longest_call = 1 + self._line.longest_ask

    def connect(self, must_yield: MustYield) -> None:
        self._blocks, self._silences = blocks_of(self._plan.reads), Silences(self._plan.timeout)
        self._failures = self._refusals = 0
        self._line.open(must_yield)

    def read(self) -> Iterator[Reading | None]:
        index, before, self._refusals = 0, self._refusals + self._failures, 0
        self._failures = 0
        if not self._blocks:
            self._line.check_open()
        while index < len(self._blocks):
            block = self._blocks[index]
            reading, halves = self._read(block)
            self._blocks[index : index + 1] = halves or [block]
            index += not halves
            yield reading
        if self._refusals + self._failures < before and not self._failures:  # what split the requests may have passed
            self._blocks, self._refusals = blocks_of(self._plan.reads), 0

    def write(self, name: str, value: Value) -> None:
        place = self._places[name]
        request = write_request(place, self.kinds[name], value)
        reply = self._ask(name, request)
        if reply[0] & IS_EXCEPTION:
            raise _refusal(place, request, reply[1])

    def close(self) -> None:
        self._line.close()

    def _read(self, block: Block) -> tuple[Reading | None, list[Block]]:
        """If only some of its points may be to blame for a refusal, it gives the blocks to read instead."""
        try:
            reply = self._ask(block, block.request)
        except Silent as silence:
            return Reading(block.names, trouble=silence), []
        except Interrupted:
            return None, []
        if not reply[0] & IS_EXCEPTION:
            return Reading(block.names, block.values(reply)), []
        if reply[1] in (_ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _FAILURE) and (halves := block.halves()):
            self._failures += reply[1] == _FAILURE
            return None, halves
        self._refusals += 1
        return Reading(block.names, trouble=_refusal(block.place, block.request, reply[1])), []

    def _ask(self, key: Hashable, request: Request) -> bytes:
        unit, asked_at = request.unit, time.monotonic()
        patience = self._silences.patience(key, unit, self._line.last_delay(request), asked_at)
        if patience is not None:
            try:
                reply = self._line.ask(request, patience)
            except Interrupted:
                self._silences.interrupted(key, unit, time.monotonic() - asked_at)
                raise
            if reply and not (reply[0] & IS_EXCEPTION and reply[1] in _FROM_A_GATEWAY):
                self._silences.answered(key, unit)
                return reply
            self._silences.unanswered(key, unit, asked_at, time.monotonic())
        raise Silent(f"unit {unit} does not answer")


def _refusal(place: Place, request: Request, code: int) -> Refused:
    where = f"{place.table} {place.address}" + (f" to {place.end - 1}" if place.count > 1 else "")
    text = f"unit {place.unit} refuses {where} ({_MEANINGS.get(code, 'unknown reason')}, exception {code})"
    if code == _ILLEGAL_ADDRESS:
        hint = counting_hint(place.table, place.address) or "addresses here count from 0, and many manuals' from 1"
        return Rejected(f"{text}; {hint}")
    if code == _ILLEGAL_FUNCTION:
        hint = ", so write the whole register and not a bit" if place.bit is not None else ""
        return Rejected(f"{text}; it lacks function {request.function}{hint}")
    return Rejected(text) if code == _ILLEGAL_VALUE else Refused(text)
