"""Settings in XML: which events have context, and which events a response is on."""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from .. import checks
from ..errors import InvalidArgument, WrongType

MAX_SIZE = 4 << 20

_NAMED_ELEMENTS = ("Controller", "Event", "EventResponse")
_MOST_LETTERS_SLIPPED = 2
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
    _check_elements(root, controller, events, responses)
    names = [_name(element) for element in root.iter("Controller")]
    if controller not in names and (names or not any(True for _ in root.iter("EventResponse"))):
        raise InvalidArgument(checks.no_such("<Controller> named", controller, names))
    settings = Settings({}, {})
    for element in _elements_for(root, controller):
        if element.tag == "EventResponse":
            name = _known(element, "response", responses)
            for listing in element.iterfind("Events"):
                text = " ".join(filter(None, [listing.text, *(each.tail for each in listing)])).strip()
                if text and (listing.find("Event") is None or _lists_events(text, events)):
                    raise InvalidArgument(f'<Events> of {name!r} has the text {text[:60]!r}; write <Event Name="..."/>')
            if element.find("Events") is not None:
                listed = element.iterfind("Events/Event")
                settings.response_events[name] = tuple(_known(event, "event", events) for event in listed)
        elif element.tag == "Event":
            name = _known(element, "event", events)
            if (enabled := _context_enabled(element)) is not None:
                settings.context[name] = enabled
    return settings


def _check_elements(root: Element, controller: str, events: list[str], responses: list[str]) -> None:
    """Refuses what would be passed over though it holds a setting. Notes, wrappers and other programs' data do not."""
    names = {**dict.fromkeys(responses, "EventResponse"), **dict.fromkeys(events, "Event")}
    if (meant := _meant(root, controller, names)) and root.tag != f"{meant}s":
        raise _no_element(root, None, meant)
    for parent in _elements_for(root, controller):
        if parent.tag == "EventResponse":
            _check_response(parent, events)
        for element in parent:
            if element.tag == "ContextEnabled" and parent.tag in ("Controller", "EventResponse", "Events"):
                raise InvalidArgument(f"<ContextEnabled> stands in <{parent.tag}>; make it an attribute of an <Event>")
            if meant := _meant(element, controller, names):
                raise _no_element(element, parent, meant)


def _meant(element: Element, controller: str, names: Mapping[str, str]) -> str | None:
    """The valid element that this one was meant to be, going by its spelling, its name and what it holds."""
    name = element.get("Name")
    if name is None or element.tag in _NAMED_ELEMENTS:
        return None
    spelt, named = _misspelt(element.tag, _NAMED_ELEMENTS), names.get(name)
    if ("ContextEnabled" in element.attrib or element.find("ContextEnabled") is not None) and (spelt or named):
        return "Event"
    if spelt:
        holds_settings = (
            named or name == controller or any(child.tag in ("Events", *_NAMED_ELEMENTS) for child in element)
        )
        is_wrapper = element.tag == "Events" or element.find(f".//{spelt}") is not None
        return spelt if holds_settings and not is_wrapper else None
    if named == "EventResponse" and element.find("Events/Event") is not None:
        return named
    return named if len(element.attrib) == 1 and _is_empty(element) else None


def _check_response(response: Element, events: list[str]) -> None:
    """Its events are read only from <Events><Event Name="..."/></Events>."""
    # Only where the events are not found may a mere likeness, or a text, stand for them.
    is_unlisted = response.find("Events/Event") is None
    for element in response:
        if element.tag == "Events":
            for child in (child for child in element if child.tag != "Event"):
                name = child.get("Name")
                is_event = name in events or (name is not None and _misspelt(child.tag, ("Event",)))
                if is_event or _refers_to_event(child, events if is_unlisted else ()):
                    raise _no_element(child, element, "Event")
            continue
        is_emptied = is_unlisted and not element.attrib and _is_empty(element) and _misspelt(element.tag, ("Events",))
        if is_emptied or _refers_to_event(element, events if is_unlisted else ()):
            raise _no_element(element, response, "Events")


def _is_empty(element: Element) -> bool:
    return not len(element) and not (element.text or "").strip()


def _refers_to_event(element: Element, events: Collection[str]) -> bool:
    return any(
        _context_enabled(each) is None if each.tag == "Event" else _lists_events(each.get("Name", each.text), events)
        for each in element.iter()
    )


def _lists_events(text: str | None, events: Collection[str]) -> bool:
    words = re.findall(r"[^\s,;]+", text or "")
    return bool(words) and all(word in events for word in words)


@lru_cache(maxsize=256)
def _misspelt(tag: str, valid: tuple[str, ...]) -> str | None:
    """The valid tag that this is a slip for. One with a further word, such as <EventLog>, is none."""
    alike = {each.lower(): each for each in valid if abs(len(each) - len(tag)) <= _MOST_LETTERS_SLIPPED}
    nearest = get_close_matches(tag.lower(), alike, 1, cutoff=0.7) if alike and tag not in valid else []
    return alike[nearest[0]] if nearest else None


def _no_element(element: Element, parent: Element | None, meant: str) -> InvalidArgument:
    place = "" if parent is None else f" in <{parent.tag}>"
    return InvalidArgument(f"there is no element <{element.tag}>{place}; did you mean <{meant}>?")


def _elements_for(root: Element, controller: str) -> Iterator[Element]:
    """In the file's order, leaving out what belongs to other controllers."""
    pending = [root]
    while pending:
        element = pending.pop()
        if element.tag != "Controller" or _name(element) == controller:
            yield element
            pending += reversed(element)


def _context_enabled(event: Element) -> bool | None:
    """From the attribute, or from a child element, as serializers write it by default."""
    texts = [child.text or "" for child in event.iterfind("ContextEnabled")]
    if (text := event.get("ContextEnabled")) is not None:
        texts.append(text)
    if not texts:
        for attribute in event.attrib:
            if hint := checks.suggestion(attribute, ["ContextEnabled"]):
                raise InvalidArgument(f"event {_name(event)!r} has the attribute {attribute!r}{hint}")
        for child in event:
            if meant := _misspelt(child.tag, ("ContextEnabled",)):
                raise _no_element(child, event, meant)
        return None
    values = {_TRUTH.get(text.strip().lower()) for text in texts}
    if None in values or len(values) > 1:
        given = " and ".join(map(repr, texts[:5]))
        raise InvalidArgument(f"ContextEnabled of event {_name(event)!r} must be True or False, not {given}")
    return values.pop()


def _name(element: Element) -> str:
    if (name := element.get("Name")) is None:
        raise InvalidArgument(f"every <{element.tag}> needs a Name")
    return name


def _known(element: Element, what: str, names: list[str]) -> str:
    if (name := _name(element)) not in names:
        raise InvalidArgument(checks.no_such(what, name, names))
    return name
