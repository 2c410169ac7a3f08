"""The kinds of table. A new kind is a subclass of `Table` in a file here, and a line in KINDS."""

from importlib import import_module
from typing import Any

from ..table import AnyTable

# By name, so that each of up to 200 workers imports only its own.
KINDS = {
    "dispatcher": "dispatcher:DispatcherTable",
    "controller": "controller.table:ControllerTable",
    "device": "device:DeviceTable",
    "consumer": "consumer:ConsumerTable",
    "process": "process:ProcessTable",
    "recorder": "links:RecorderTable",
    "replay": "links:ReplayTable",
    "bridge": "links:BridgeTable",
    "metrics": "links:MetricsTable",
    "web": "web:WebTable",
}


def make_table(file: str, bus: str, kind: str, name: str, written: dict[str, Any]) -> AnyTable:
    module, _, class_name = KINDS[kind].partition(":")
    table: AnyTable = getattr(import_module(f".{module}", __name__), class_name)(file, bus, kind, name, written)
    return table
