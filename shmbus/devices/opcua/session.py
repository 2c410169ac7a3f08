"""One session with an OPC UA server. Its coroutines raise whatever asyncua does."""

import socket
import struct
from collections.abc import Sequence
from contextlib import suppress

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from ..kinds import Value
from ..link import Refused, Rejected
from .credentials import Credentials
from .keys import Node
from .variants import WRITABLE, value_of

_SESSION_TIMEOUT_MS = 30_000  # a PLC has few sessions, and keeps a lost one for this long
_KEEP_ALIVE = 5.0
_NAMESPACES = ua.NodeId(ua.ObjectIds.Server_NamespaceArray)
_MOST_IN_A_READ = ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
_NOT_WRITTEN = (
    ua.StatusCodes.BadOutOfRange,
    ua.StatusCodes.BadTypeMismatch,
    ua.StatusCodes.BadNotWritable,
    ua.StatusCodes.BadUserAccessDenied,
)
_TOO_MUCH = (ua.StatusCodes.BadTooManyOperations, ua.StatusCodes.BadResponseTooLarge)


class Session:
    """`first_uris` has what each namespace's number meant when it was first seen, and outlasts the session."""

    def __init__(self, url: str, timeout: float, first_uris: dict[int, str]) -> None:
        self._client = Client(url, timeout, watchdog_intervall=max(_KEEP_ALIVE, timeout))
        self._client.name = self._client.description = "shmbus"
        self._client.session_timeout = _SESSION_TIMEOUT_MS
        self._first_uris = first_uris
        self._uris: list[str] = []
        self.most_in_a_read = 2**31

    async def open(self, credentials: Credentials) -> None:
        await credentials.apply(self._client)
        await self._client.connect()
        if (protocol := self._client.uaclient.protocol) and protocol.transport:
            # Else the kernel would go on sending an old command after the close, or after a kill.
            linger = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
            protocol.transport.get_extra_info("socket").setsockopt(*linger)
        with suppress(Refused):  # a server need not state a limit
            self.most_in_a_read = value_of(await self._read_one(_MOST_IN_A_READ)) or self.most_in_a_read

    async def close(self) -> None:
        await self._client.close_session()
        await self._client.close_secure_channel()

    def abort(self) -> None:
        if (protocol := self._client.uaclient.protocol) and protocol.transport:
            protocol.transport.abort()

    async def read_namespaces(self) -> None:
        with suppress(Refused):
            self._uris = list(value_of(await self._read_one(_NAMESPACES)))

    def node_id(self, node: Node) -> ua.NodeId:
        """Raises Refused. A number follows its namespace if the server renumbers, lest it name another's node."""
        namespace = node.namespace
        if isinstance(namespace, int) and namespace > 1:  # 0 and 1 are always the standard's and the server's own
            if namespace < len(self._uris):
                self._first_uris.setdefault(namespace, self._uris[namespace])
            namespace = self._first_uris.get(namespace, namespace)
        if isinstance(namespace, str):
            if namespace not in self._uris:
                raise Refused(f"the server has no namespace {namespace}")
            namespace = self._uris.index(namespace)
        return ua.NodeId(node.identifier, namespace)

    async def type_of(self, node_id: ua.NodeId) -> ua.VariantType:
        """Raises Refused."""
        declared = await self._read_one(node_id, ua.AttributeIds.DataType)
        value_of(declared)
        assert declared.Value
        try:
            found = await data_type_to_variant_type(self._client.get_node(declared.Value.Value))
        except ua.UaError as error:
            raise Refused(f"its type cannot be told: {error}") from None
        if found == ua.VariantType.Variant:  # any of several will do, so keep the one that it has
            found = ((await self._read_one(node_id)).Value or ua.Variant()).VariantType
        if found not in WRITABLE:
            raise Refused(f"its type is {found.name}, and only a Boolean, a number or a String can be written")
        return found

    async def read(self, node_ids: Sequence[ua.NodeId]) -> list[ua.DataValue] | None:
        """None if that was too many, whatever the server had stated. `most_in_a_read` is then less."""
        try:
            return await self._read(node_ids, ua.AttributeIds.Value)
        except ua.UaStatusCodeError as error:
            if error.code not in _TOO_MUCH or len(node_ids) == 1:
                raise
            self.most_in_a_read = len(node_ids) // 2
            return None

    async def write(self, node_id: ua.NodeId, value: Value, variant_type: ua.VariantType) -> None:
        """The value alone, since a server may refuse a write that has a timestamp or a status."""
        bare = ua.DataValue(ua.Variant(value, variant_type), StatusCode=None)
        item = ua.WriteValue(NodeId=node_id, AttributeId=ua.AttributeIds.Value, Value=bare)
        (status,) = await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=[item]))
        if not status.is_good():
            raise (Rejected if status.code in _NOT_WRITTEN else Refused)(f"the server says {status.name}")

    async def _read_one(self, node_id: ua.NodeId, attribute: ua.AttributeIds = ua.AttributeIds.Value) -> ua.DataValue:
        return (await self._read([node_id], attribute))[0]

    async def _read(self, node_ids: Sequence[ua.NodeId], attribute: ua.AttributeIds) -> list[ua.DataValue]:
        items = [ua.ReadValueId(NodeId=node_id, AttributeId=attribute) for node_id in node_ids]
        parameters = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=items)
        results = list(await self._client.uaclient.read(parameters))
        if len(results) != len(items):
            raise ua.UaError(f"the server gave {len(results)} results for {len(items)} nodes")
        return results
