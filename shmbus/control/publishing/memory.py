"""Memory: what a controller leaves for its successor, in a file that a launcher keeps from one start to the next.

Each change ends with one store of one word, so a kill can come at any time. An event or a response has a place, which
stays where it is whatever else is loaded: a word with a hash of its name above its flags, and one for a rank.
"""

import os
import time
from enum import IntEnum
from hashlib import blake2b

from ...shm import files
from ...shm.controller_status import MAX_EVENTS
from ..core.levels import Lasting, Level
from ..core.machine import Machine, Responder
from ..core.program import Program

_WORD = 8
_STOPPED, _PAUSED, _OUTPUTS, _EMPTIED, _BEGAN_NS, _FIRST_PLACE = range(0, 6 * _WORD, _WORD)
_MOST_RESPONSES = 8000
SIZE = _FIRST_PLACE + (MAX_EVENTS + _MOST_RESPONSES) * 2 * _WORD
_FLAG_BITS = len(Lasting._fields)
_SHORT_LIFE_NS = 10 * 10**9


class Outputs(IntEnum):
    """How far making safe has got since anything may have been switched on."""

    SAFE, EXPOSED, BEING_MADE_SAFE = range(3)


class Memory:
    """With no file, it is only this process's."""

    def __init__(self, file: int = -1) -> None:
        if file >= 0 and os.fstat(file).st_size < SIZE:
            files.reserve(file, 0, SIZE)
        self.is_shared = file >= 0
        self.is_frozen = False  # since a fault or a shutdown has made the machine forget what its successor must not
        self._words = files.map_file(file, SIZE)
        self._places: dict[str, int] = {}
        self._free = list(range(_FIRST_PLACE, SIZE, 2 * _WORD))
        began, now = self._words.load(_BEGAN_NS), time.monotonic_ns()
        self.follows_a_short_life = began > 0 and now - began < _SHORT_LIFE_NS
        self._words.store(_BEGAN_NS, now)

    @property
    def is_stopped(self) -> bool:
        return bool(self._words.load(_STOPPED))

    @property
    def is_paused(self) -> bool:
        return bool(self._words.load(_PAUSED))

    @property
    def outputs(self) -> Outputs:
        return Outputs(self._words.load(_OUTPUTS))

    def restore(self, machine: Machine) -> None:
        if self._words.load(_EMPTIED):
            machine.load(Program())
        names, free = {key_of(name): name for name in (*machine.levels, *machine.responders)}, []
        for place in self._free:
            word = self._words.load(place)
            if not (word and (name := names.pop(word >> _FLAG_BITS, None))):
                self._words.store(place, 0)
                free.append(place)
                continue
            self._places[name], flags = place, [bool(word >> bit & 1) for bit in range(_FLAG_BITS)]
            if name in machine.levels:
                machine.levels[name].restore(Lasting(*flags))
            else:
                machine.restore(machine.responders[name], flags[0], self._words.load(place + _WORD))
        self._free = free

    def note_wish(self, *, stopped: bool, paused: bool = False) -> None:
        self._words.store(_STOPPED, stopped)
        self._words.store(_PAUSED, paused)

    def note_outputs(self, outputs: Outputs) -> None:
        self._words.store(_OUTPUTS, outputs)

    def note_emptied(self, is_emptied: bool) -> None:
        """Whether a reset has dropped the definitions that were last loaded."""
        self._words.store(_EMPTIED, is_emptied)

    def note(self, level: Level) -> None:
        self._note(level.definition.name, sum(flag << bit for bit, flag in enumerate(level.lasting)), 0)

    def note_response(self, responder: Responder) -> None:
        name = responder.definition.name
        if name in self._places or len(self._free) > MAX_EVENTS:
            self._note(name, responder.has_run | bool(responder.rank) << 1, responder.rank)

    def _note(self, name: str, flags: int, rank: int) -> None:
        if self.is_frozen:
            return
        if flags:
            place = self._places.get(name) or self._places.setdefault(name, self._free.pop())
            self._words.store(place + _WORD, rank)
            self._words.store(place, key_of(name) << _FLAG_BITS | flags)
        elif place := self._places.pop(name, 0):
            self._words.store(place, 0)
            self._free.append(place)


def key_of(name: str) -> int:
    return int.from_bytes(blake2b(name.encode(), digest_size=7).digest())
