"""What a column's name suggests that it holds: workers, firms, time or other ids."""

import re

_WORKER = r"worker|person|employee|individual|pers|pid"
_FIRM = r"firm|employer|establishment|estab|plant|company|fid"
_TIME = r"year|yr|period|quarter|month|week|day|date|wave|time|t"
_OTHER = r"id|school|teacher|student|class|classroom|household|county|zip|code|nr"


def _named(name: str, words: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return re.fullmatch(rf"(.*[_\W])?({words})s?_?(id|no|nr|code)?", spaced) is not None


def are_workers_and_firms(first: str, second: str) -> bool:
    """Whether two columns' names say that they are a worker's id and an employer's."""
    return _named(first, _WORKER + "|id|i") and is_named_as_firm(second)


def is_named_as_time(name: str) -> bool:
    return _named(name, _TIME)


def is_named_as_firm(name: str) -> bool:
    return _named(name, _FIRM + "|j")


def is_named_as_id(name: str) -> bool:
    return _named(name, "|".join([_WORKER, _FIRM, _OTHER]))
