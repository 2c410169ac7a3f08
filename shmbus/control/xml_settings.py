"""Settings in XML: which events have context, and which events a response is on."""

import json
import os
import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from .. import checks
from ..errors import InvalidArgument, WrongType

MAX_SIZE = 4 << 20

_ELEMENTS = ("Controller", "Event", "EventResponse", "Events")
_DECLARATION = re.compile(rb"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]{1,40})["']""")
# Windows writes its own superset under each of these names.
_SHIFT_JIS = re.compile(r"(x-)?s(hift)?[-_]?jis|windows-31j", re.IGNORECASE)
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


class Settings(NamedTuple):
    context: dict[str, bool]
    response_events: dict[str, tuple[str, ...]]


class _Builder(TreeBuilder):
    def doctype(self, name: str, pubid: str | None, system: str | None) -> None:
        raise InvalidArgument("it has a DOCTYPE, which could pull in other files or expand without end; remove that")


def read_settings(
    path: str | os.PathLike[str], controller: str, events: Collection[str], responses: Collection[str]
) -> Settings:
    if not isinstance(path, str | os.PathLike):
        raise WrongType(f"path must be the name of an XML file, not {path!r}")
    try:
        return _settings(_parse(path), controller, list(events), list(responses))
    except (OSError, ParseError, LookupError, ValueError) as error:
        problem = error.strerror if isinstance(error, OSError) else error
        raise InvalidArgument(f"{os.fspath(path)}: nothing was loaded: {problem}") from None


def _parse(path: str | os.PathLike[str]) -> Element:
    with open(path, "rb") as file:
        content = file.read(MAX_SIZE + 1)
    if len(content) > MAX_SIZE:
        raise InvalidArgument(f"it is larger than the limit of {MAX_SIZE} bytes")
    parser = XMLParser(target=_Builder())
    parser.feed(_decode(content))
    root: Element = parser.close()
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without its namespace
    return root


def _decode(content: bytes) -> str:
    """By its byte-order mark, or else its declaration. The parser itself knows no code page of several bytes."""
    name: str = json.detect_encoding(content)
    encoding = name
    if encoding == "utf-8" and (declared := _DECLARATION.match(content)):
        name = declared[1].decode()
        # What could be read so far is not UTF-16, whatever it says.
        name = "utf-8" if re.match("utf-?(16|32)", name, re.IGNORECASE) else name
        encoding = "cp932" if _SHIFT_JIS.fullmatch(name) else name
    cure = 'save it as UTF-8, or name its code page in the first line, as in <?xml version="1.0" encoding="Shift_JIS"?>'
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InvalidArgument(f"its encoding {name!r} is unknown; {cure}") from None
    except UnicodeDecodeError as error:
        line = len(re.split("\r\n?|\n", error.object[: error.start].decode(encoding, "replace")))
        raise InvalidArgument(f"line {line} is not {name.upper().removesuffix('-SIG')}; {cure}") from None
    if "\x1b$" in text:
        raise InvalidArgument(f"it is in a code page such as ISO-2022-JP; {cure}")
    return text.lstrip("\ufeff \t\r\n") if re.match(r"[\ufeff\s]+<\?xml\s", text) else text


def _settings(root: Element, controller: str, events: list[str], responses: list[str]) -> Settings:
    _check_elements(root, controller)
    names = [_name(element) for element in root.iter("Controller")]
    if controller not in names and (names or not any(True for _ in root.iter("EventResponse"))):
        raise InvalidArgument(checks.no_such("<Controller> named", controller, names))
    settings = Settings({}, {})
    for element in _elements_for(root, controller):
        if element.tag == "EventResponse":
            name = _known(element, "response", responses)
            for listing in element.iterfind("Events"):
                if text := "".join(filter(None, [listing.text, *(each.tail for each in listing)])).strip():
                    raise InvalidArgument(f'<Events> of {name!r} has the text {text[:60]!r}; write <Event Name="..."/>')
            if element.find("Events") is not None:
                listed = element.iterfind("Events/Event")
                settings.response_events[name] = tuple(_known(event, "event", events) for event in listed)
        elif element.tag == "Event":
            name = _known(element, "event", events)
            if (enabled := _context_enabled(element)) is not None:
                settings.context[name] = enabled
    return settings


def _check_elements(root: Element, controller: str) -> None:
    """What would be passed over, though it may have been meant as a setting. Notes and mere wrappers are not."""
    pending = [(root, "")]
    while pending:
        element, inside = pending.pop()
        if element.tag == "Controller" and _name(element) != controller:
            continue
        if not _belongs(element, inside):
            valid = {"Events": ["Event"], "EventResponse": ["Events"]}.get(inside, list(_ELEMENTS))
            nearest = _nearest(element.tag, valid, cutoff=0)
            raise InvalidArgument(
                f"there is no element <{element.tag}>{f' in <{inside}>' if inside else ''}; did you mean <{nearest}>?"
            )
        narrows = element.tag in ("Controller", "EventResponse") or (element.tag, inside) == ("Events", "EventResponse")
        pending += [(child, element.tag if narrows else inside) for child in reversed(element)]


def _belongs(element: Element, inside: str) -> bool:
    is_note = not (len(element) or element.attrib) and bool((element.text or "").strip())
    is_misspelt = element.tag not in _ELEMENTS and _nearest(element.tag, _ELEMENTS, cutoff=0.7)
    if is_note and not is_misspelt and element.tag not in _ELEMENTS:
        return True
    if inside == "Events":
        return element.tag == "Event"
    if inside == "EventResponse":
        return element.tag == "Events" or (element.tag == "Event" and "ContextEnabled" in element.attrib)
    if element.tag in _ELEMENTS:
        return True
    if len(element):
        return not (is_misspelt and "Name" in element.attrib)
    return not (inside or is_misspelt) or element.tag == "EventResponses"


def _nearest(tag: str, valid: Collection[str], cutoff: float) -> str | None:
    by_lower_case = {each.lower(): each for each in valid}
    return next(map(by_lower_case.get, get_close_matches(tag.lower()[:100], by_lower_case, 1, cutoff)), None)


def _elements_for(root: Element, controller: str) -> Iterator[Element]:
    """In the file's order, leaving out what belongs to other controllers."""
    pending = [root]
    while pending:
        element = pending.pop()
        if element.tag != "Controller" or _name(element) == controller:
            yield element
            pending += reversed(element)


def _context_enabled(event: Element) -> bool | None:
    text = event.get("ContextEnabled")
    if text is None:
        for attribute in event.attrib:
            if hint := checks.suggestion(attribute, ["ContextEnabled"]):
                raise InvalidArgument(f"event {_name(event)!r} has the attribute {attribute!r}{hint}")
        return None
    if text.strip().lower() not in _TRUTH:
        raise InvalidArgument(f"ContextEnabled of event {_name(event)!r} must be True or False, not {text!r}")
    return _TRUTH[text.strip().lower()]


def _name(element: Element) -> str:
    if (name := element.get("Name")) is None:
        raise InvalidArgument(f"every <{element.tag}> needs a Name")
    return name


def _known(element: Element, what: str, names: list[str]) -> str:
    if (name := _name(element)) not in names:
        raise InvalidArgument(checks.no_such(what, name, names))
    return name
