"""[web.NAME]"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar
from urllib.parse import urlsplit

from ...runtime import log
from ...web.keys import Keys, new_token, token_or
from ..liaison import Liaison
from ..table import AnyTable, Table
from .links import until_stopped

_PORT = 0  # in the ledger: the one that `listen = 0` was given


class WebTable(Table[Keys]):
    shape = Keys
    role = "consumer"
    usual_policy: ClassVar[dict[str, Any]] = {"restart": "on-failure"}

    @property
    def detail(self) -> str:
        return f"listens on {self.keys.listen}"

    @property
    def topics(self) -> Mapping[str, Mapping[str, str]]:
        return {topic: {topic: "info"} for topic in self.keys.set if "*" not in topic}

    @property
    def has_unseen_topics(self) -> bool:
        return any("*" in pattern for pattern in self.keys.set)

    def check(self, tables: Sequence[AnyTable]) -> None:
        self.keys.check()
        self.loaded = new_token()  # for the whole run, so that an open tab outlasts a restart

    def work(self, liaison: Liaison) -> None:
        ledger, stopping = liaison.ledger, until_stopped(liaison)
        from ...web.serving import serve

        def listening(address: str) -> None:
            ledger.set_count(_PORT, urlsplit(address).port or 0)
            log.info("the page is at %s", address)
            liaison.ready()

        with self.scheduled():
            serve(self.bus, self.name, self.keys, token_or(ledger.recall()), listening, stopping, ledger.count(_PORT))
