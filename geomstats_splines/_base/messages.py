"""Messages that carry the options, observations and landmarks that they name.

A `Message` is a string in the library's terms, so any error or warning takes one::

    warn(observation(row, capital=True) + " is an outlier. Use " + option("loss", "robust"))

It keeps its fields, so that the command can give them as a flag, a line of the file and a
landmark's name. Join the parts with ``+``, or with `compose` if there are several: an
f-string keeps the words but not the fields.
"""

import json
from dataclasses import dataclass
from string import Formatter
from typing import Any


@dataclass(frozen=True)
class Option:
    """A keyword with its value, which is ``...`` if it is for the user to choose."""

    name: str
    value: Any

    def __str__(self) -> str:
        if self.value is ...:
            return f"{self.name}=..."
        if isinstance(self.value, str | list):
            return f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"
        return f"{self.name}={self.value}"


@dataclass(frozen=True)
class Name:
    """A keyword, a class or a function, mentioned by its name alone."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Rows:
    """One or two observations, by their rows in the user's arrays."""

    rows: tuple[int, ...]
    capital: bool

    def __str__(self) -> str:
        noun = "observation" if len(self.rows) == 1 else "observations"
        words = f"{noun} {' and '.join(map(str, self.rows))}"
        return words.capitalize() if self.capital else words


@dataclass(frozen=True)
class Landmark:
    """A landmark, by its index."""

    index: int

    def __str__(self) -> str:
        return str(self.index)


Part = str | Option | Name | Rows | Landmark


class Message(str):
    """The text of an error or a warning, with the ``parts`` that it was joined from."""

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> "Message":
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = ()
        for part in parts:
            message.parts += part.parts if isinstance(part, Message) else (part,)
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that the message names with a value."""
        return {part.name: part.value for part in self.parts if isinstance(part, Option)}

    @property
    def rows(self) -> list[int]:
        """The observations that the message names."""
        return [row for part in self.parts if isinstance(part, Rows) for row in part.rows]

    @property
    def landmarks(self) -> list[int]:
        """The landmarks that the message names."""
        return [part.index for part in self.parts if isinstance(part, Landmark)]


def option(keyword: str, value: Any = ...) -> Message:
    """Mention ``keyword=value``, as in ``loss="robust"``, or else ``time=...``."""
    return Message(Option(keyword, value))


def named(name: str) -> Message:
    """Mention a keyword or a class by name, as in ``max_iter`` or ``MotionRegressor``."""
    return Message(Name(name))


def observation(*rows: Any, capital: bool = False) -> Message:
    """Mention ``observation 3``, or ``observations 3 and 4``."""
    return Message(Rows(tuple(int(row) for row in rows), capital))


def landmark_number(index: Any) -> Message:
    """Mention a landmark's number. The word "landmark" is for the caller to write."""
    return Message(Landmark(int(index)))


def compose(template: str, **fields: Any) -> Message:
    """Fill in a template as `str.format` does, and keep the fields that are messages."""
    parts: list[Part] = []
    for words, name, spec, _ in Formatter().parse(template):
        parts.append(words)
        if name:
            value = fields[name]
            parts.append(value if isinstance(value, Message) else format(value, spec or ""))
    return Message(*parts)


def message_of(problem: BaseException | str) -> Message:
    """Return the message of an error or a warning, with any fields that it has."""
    if isinstance(problem, str):
        return Message(problem)
    first = problem.args[0] if problem.args else None
    return first if isinstance(first, Message) else Message(str(problem))
