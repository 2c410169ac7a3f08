"""Events between Python processes on one Linux machine, through shared memory."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING

_collects = gc.isenabled()
gc.disable()  # importing makes many objects and no garbage: one pass afterwards is enough
try:
    from .bus.bus import Bus
    from .bus.publisher import Publisher
    from .bus.registration import Registration
    from .bus.subscription import Subscription
    from .bus.topics import OVERRUN
    from .errors import (
        AccessDenied,
        BadPayload,
        Closed,
        Damaged,
        Duplicate,
        Error,
        InvalidArgument,
        LimitReached,
        NoResponder,
        NoSpace,
        NotFound,
        RemoteError,
        Timeout,
        WrongType,
    )
    from .native._core import Occurrence
    from .payloads.args import Args
finally:
    if _collects:
        gc.enable()

# Imported when first used, so that a plain publisher or subscriber starts quickly.
_ON_DEMAND = {
    "ControlSession": "control.session",
    "Controller": "control.controller",
    "CriticalSection": "patterns.critical_section",
    "Dispatcher": "bus.dispatcher",
    "DomainEvent": "patterns.domain_event",
    "EventClass": "patterns.event_id",
    "EventId": "patterns.event_id",
    "EventManager": "patterns.event_manager",
    "EventParam": "patterns.event_id",
    "Fault": "control.faults",
    "Notification": "patterns.notification",
    "NotificationHandler": "patterns.notification_handler",
    "Snapshot": "bus.inspection",
    "Subject": "patterns.subject",
    "Summary": "control.controller",
    "SysEvent": "patterns.sys_event",
    "SystemEvent": "control.system_events",
    "SystemNotice": "control.system_events",
    "read_mcap": "links.files.reading",
    "snapshot": "bus.inspection",
}

if TYPE_CHECKING:
    from .bus.dispatcher import Dispatcher
    from .bus.inspection import Snapshot, snapshot
    from .control.controller import Controller, Summary
    from .control.faults import Fault
    from .control.session import ControlSession
    from .control.system_events import SystemEvent, SystemNotice
    from .links.files.reading import read_mcap
    from .patterns.critical_section import CriticalSection
    from .patterns.domain_event import DomainEvent
    from .patterns.event_id import EventClass, EventId, EventParam
    from .patterns.event_manager import EventManager
    from .patterns.notification import Notification
    from .patterns.notification_handler import NotificationHandler
    from .patterns.subject import Subject
    from .patterns.sys_event import SysEvent
else:

    def __getattr__(name: str) -> object:
        if name == "testing":
            return import_module(".testing", __name__)
        if name not in _ON_DEMAND:
            raise AttributeError(f"module 'shmbus' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f".{_ON_DEMAND[name]}", __name__), name)
        return value

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "OVERRUN",
    "AccessDenied",
    "Args",
    "BadPayload",
    "Bus",
    "Closed",
    "ControlSession",
    "Controller",
    "CriticalSection",
    "Damaged",
    "Dispatcher",
    "DomainEvent",
    "Duplicate",
    "Error",
    "EventClass",
    "EventId",
    "EventManager",
    "EventParam",
    "Fault",
    "InvalidArgument",
    "LimitReached",
    "NoResponder",
    "NoSpace",
    "NotFound",
    "Notification",
    "NotificationHandler",
    "Occurrence",
    "Publisher",
    "Registration",
    "RemoteError",
    "Snapshot",
    "Subject",
    "Subscription",
    "Summary",
    "SysEvent",
    "SystemEvent",
    "SystemNotice",
    "Timeout",
    "WrongType",
    "read_mcap",
    "snapshot",
]
