"""Follow the quotes of delimited text, within which a line break does not end a row.

A *stray* quote opens a field by mistake, and would swallow the rows up to the next quote. `scan` is
compiled by numba, and takes the text as an array of bytes.
"""

from kssreg._base.arrays import Array
from kssreg._base.jit import compiled

_QUOTE, _SPACE, _LINE_FEED, _RETURN = b'" \n\r'


@compiled
def scan(text: Array, sep: int, columns: int) -> tuple[int, int, bool]:
    """Scan the bytes of `text`, whose rows have `columns` fields, separated by the byte `sep`.

    Returns the position after the last whole row; that of a quote which is open at the end,
    or that is stray, or else -1; and whether it is stray.

    A quoted field with line breaks is stray if other text follows its closing quote, or if it has
    exactly the separators of several whole rows.
    """
    end, position, size = 0, 0, len(text)
    is_field_start = True
    while position < size:
        byte = text[position]
        position += 1
        if byte == _QUOTE and is_field_start:
            opening = position - 1
            breaks = separators = 0
            while True:
                if position >= size - 1:  # whether a last quote is doubled shows only later
                    return end, opening, False
                byte = text[position]
                position += 1
                if byte == _QUOTE:
                    if text[position] != _QUOTE:
                        break
                    position += 1
                elif byte == sep:
                    separators += 1
                elif byte == _LINE_FEED or (byte == _RETURN and text[position] != _LINE_FEED):
                    breaks += 1
            if breaks > 0:
                while position < size - 1 and text[position] == _SPACE and sep != _SPACE:
                    position += 1
                byte = text[position]
                ends_field = byte in (sep, _SPACE, _LINE_FEED, _RETURN)
                has_rows = breaks > 1 and columns > 2 and separators == breaks * (columns - 1)
                if has_rows or not ends_field:
                    return end, opening, True
            is_field_start = False
        elif byte in (_LINE_FEED, _RETURN):
            end, is_field_start = position, True
        else:
            is_field_start = byte == sep
    return end, -1, False
