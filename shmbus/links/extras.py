"""The optional libraries."""

from importlib.util import find_spec
from typing import NamedTuple

from ..errors import InvalidArgument


class _Library(NamedTuple):
    extra: str
    module: str
    package: str  # with its series, where another has another API
    who_needs: str


_LIBRARIES = {
    "mcap": _Library("mcap", "mcap", "mcap", "recording and replaying need"),
    "parquet": _Library("parquet", "pyarrow", "pyarrow", "Parquet needs"),
    "parquet's arrays": _Library("parquet", "numpy", "numpy", "Parquet needs"),
    "nats": _Library("nats", "nats", "nats-py", "the bridge needs"),
    "metrics": _Library("metrics", "prometheus_client", "prometheus-client", "metrics need"),
    "modbus": _Library("modbus", "pymodbus", "pymodbus~=3.16.3", "Modbus needs"),
    "serial": _Library("modbus", "serial", "pyserial", "a serial line needs"),
    "opcua": _Library("opcua", "asyncua", "asyncua~=2.1.0", "OPC UA needs"),
}
_WEB_MODULES = {
    "starlette": "starlette",
    "uvicorn": "uvicorn",
    "uplot": "uplot-python",
    "numpy": "numpy",
    "PIL": "pillow",
}


def require(use: str) -> None:
    extra, module, package, who_needs = _LIBRARIES[use]
    if find_spec(module) is None:
        raise InvalidArgument(
            f"{who_needs} the package {package}, which is not installed. "
            f'Run `pip install {package}`, or `pip install ".[{extra}]"` in a clone of shmbus'
        )


def require_web() -> None:
    if missing := " ".join(package for module, package in _WEB_MODULES.items() if find_spec(module) is None):
        raise InvalidArgument(
            "the page needs packages that are not installed. "
            f'Run `pip install {missing}`, or `pip install ".[web]"` in a clone of shmbus'
        )
