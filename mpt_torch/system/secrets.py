"""Keeping the passwords in addresses out of messages.

Cameras take passwords and keys before the host, in the path and in the query, so only the scheme, host and port of an
address are ever shown.
"""

import os
import re
from collections.abc import Iterable
from pathlib import PurePath
from urllib.parse import unquote

_MASK = "***"
_SHORTEST_WORD = 4  # a shorter secret is hidden within its address, but elsewhere it is likelier to be something else
_NAME = re.compile(r"-{0,2}\w[\w.-]*=")  # of a camera or an option
_SCHEME = re.compile(r"[A-Za-z][\w+.-]+:[/\\]+|(?:rtsp|rtmp|http)s?;?//", re.I)  # also as mistyped, or as a Path has it
_HOST = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:[0-9]{1,5})?(?=[/\\?#]|$)")
_LOGIN = re.compile(r"(?![A-Za-z]:[/\\])/{0,2}[^:/\\]*:[^@]*@")
_HOST_AND_MORE = re.compile(r"[\w.\[\]:-]+:[0-9]{1,5}[/?].|(?:localhost|[\w-]+(?:\.[\w-]+)+)(?:[/?][^=]*)=", re.S)
_KEYED = re.compile(r"(?:pass\w{0,6}|pwd?|token|key|secret|auth|sig\w{0,6})=([^&;/]+)", re.I)


def is_address(text: str) -> bool:
    """Whether `text` reads as an address, with or without its scheme, and is not the path of something that exists."""
    rest = _without_name(text)
    forms = (_SCHEME, _LOGIN, _HOST_AND_MORE)
    return any(form.match(rest) for form in forms) and not os.path.lexists(text) and not os.path.lexists(rest)


def shown(text: str | PurePath) -> str:
    """A path as it is, or an address without all that may be secret: `rtsp://***@camera.example:554/***`."""
    if not is_address(text := str(text)):
        return text
    rest = _without_name(text)
    rest = rest[scheme.end() :] if (scheme := _SCHEME.match(rest)) else rest
    front = text[: len(text) - len(rest)]
    authority = re.split(r"[/\\?#]", rest, maxsplit=1)[0]
    login, at, place = authority.rpartition("@")
    # An @ in the path may end a password that has a slash, so that either side of it may be secret.
    if "@" in rest[len(authority) :] or not _HOST.fullmatch(place):
        return front + _MASK
    more = rest[len(authority) :].strip("/")
    return front + (_MASK + at if login else "") + place + (f"/{_MASK}" if more else "")


class Redactor:
    """Hides the secrets of the addresses among some `arguments`, in whatever form a message quotes them."""

    def __init__(self, arguments: Iterable[str]) -> None:
        self._forms: dict[str, str] = {}
        words: set[str] = set()
        for argument in filter(is_address, arguments):
            address = _without_name(argument)
            if (safe := shown(address)) != address:
                for form in (address, str(PurePath(address))):
                    self._forms |= dict.fromkeys((form, repr(form)[1:-1]), safe)
                words |= _secret_words(address)
        self._whole = _any_of(self._forms, "{}")
        self._words = _any_of(words, r"(?<![^\W_])(?i:{})(?![^\W_])")

    def addresses(self, text: str) -> str:
        """`text` with each address as `shown` gives it."""
        return self._whole.sub(lambda match: self._forms[match[0]], text)

    def __call__(self, text: str) -> str:
        """Likewise, and without the passwords that a message has cut out of an address."""
        return self._words.sub(_MASK, self.addresses(text))


def _without_name(text: str) -> str:
    text = text.strip("\"'<> \t\r\n")
    while name := _NAME.match(text):
        text = text[name.end() :]
    return text


def _secret_words(address: str) -> set[str]:
    rest = address[scheme.end() :] if (scheme := _SCHEME.match(address)) else address
    login = rest.rpartition("@")[0]
    secrets = {login.partition(":")[2] or login, *_KEYED.findall(rest)}
    pieces = {piece for secret in secrets for piece in re.split(r"[\W_]+", secret)}
    return {word for word in secrets | pieces | set(map(unquote, secrets)) if len(word) >= _SHORTEST_WORD}


def _any_of(texts: Iterable[str], frame: str) -> re.Pattern[str]:
    longest_first = sorted(texts, key=len, reverse=True)
    return re.compile(frame.format("|".join(map(re.escape, longest_first))) if longest_first else "(?!)")
