"""Guess from a column's name whether it holds workers, firms, time or other ids.

The guesses inform warnings and defaults, such as which factor of firm:year is the employer. Only
the last word of a name counts, so "firm", "main_firm_id" and "mainFirmId" all name a firm.
"""

import re

# Each is a regular expression of alternative words.
_WORKER = r"worker|person|employee|individual|pers|pid"
_FIRM = r"firm|employer|establishment|estab|plant|company|fid"
_TIME = r"year|yr|period|quarter|month|week|day|date|wave|time|t"
_OTHER_IDS = r"id|school|teacher|student|class|classroom|household|county|zip|code|nr"


def _ends_in_word(name: str, words: str) -> bool:
    """Whether the last word of `name` is one of `words`, but for a plural or a suffix like "id"."""
    snake_case = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return re.fullmatch(rf"(.*[_\W])?({words})s?_?(id|no|nr|code)?", snake_case) is not None


def are_workers_and_firms(first: str, second: str) -> bool:
    """Whether two columns' names say that they are a worker's id and an employer's."""
    return _ends_in_word(first, _WORKER + "|id|i") and is_named_as_firm(second)


def is_named_as_time(name: str) -> bool:
    return _ends_in_word(name, _TIME)


def is_named_as_firm(name: str) -> bool:
    return _ends_in_word(name, _FIRM + "|j")


def is_named_as_id(name: str) -> bool:
    """Whether the name suggests an id of any kind: a worker's, a firm's, a school's and so on."""
    return _ends_in_word(name, "|".join([_WORKER, _FIRM, _OTHER_IDS]))
