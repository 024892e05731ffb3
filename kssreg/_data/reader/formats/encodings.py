"""The bytes of a text file as UTF-8, whatever its compression and its encoding.

A *code page* is an encoding from before Unicode, such as cp1252, which a file's bytes do not name.
A wrong guess garbles accents, but different ids still read as different. The *head* is a file's
first bytes, and `label` its name in messages.
"""

import bz2
import codecs
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from kssreg._data.wording import read_option
from kssreg.errors import KSSError

UTF_8 = "utf-8"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Any of these keeps ids apart. The first under which the header has the wanted names is taken.
CODE_PAGES = [
    *["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp1253", "cp1254", "cp850"],
    *["mac_roman", "latin-1"],
]
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_ZIP, _ZSTANDARD = b"PK\x03\x04", b"\x28\xb5\x2f\xfd"
_SNIFFED_BYTES = 1000  # are searched for the zeros of UTF-16 without a byte-order mark
_SHOWN_BYTES = 20  # on each side of a fault in the encoding


@contextmanager
def decompressed(path: Path) -> Iterator[IO[bytes]]:
    """The content of a file that may be compressed."""
    with path.open("rb") as file:
        start = file.peek(6)[:6]
        if start.startswith(_ZIP):
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
                names = [n for n in names if not (n.endswith("/") or n.startswith("__MACOSX"))]
                if len(names) != 1:
                    raise KSSError(f"{path} holds {len(names)} files. Unpack it, and name one.")
                with archive.open(names[0]) as member:
                    yield member
        elif start.startswith(_ZSTANDARD):
            with pa.CompressedInputStream(str(path), "zstd") as stream:
                yield stream
        else:
            modules = [module for mark, module in _COMPRESSIONS.items() if start.startswith(mark)]
            yield modules[0].open(file) if modules else file


def likely_encodings(head: bytes) -> list[str]:
    """The encodings that a file which starts with `head` may have, the likeliest first."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return [encoding]
    start = head[:_SNIFFED_BYTES]
    if 3 * start.count(0) > len(start):
        return ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    text = codecs.getincrementaldecoder(UTF_8)("replace").decode(head)
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return [UTF_8] if beyond_ascii >= 2 * text.count("\ufffd") else CODE_PAGES


def decoded_head(head: bytes, encoding: str) -> str:
    """The start of a file as text; empty if it cannot be. Faults in UTF-8 are told later."""
    try:
        decoder = codecs.getincrementaldecoder(encoding)
        return decoder("replace" if encoding == UTF_8 else "strict").decode(head)
    except UnicodeError:
        return ""
    except LookupError as error:
        raise KSSError(
            f"The encoding {encoding!r} is not known. As {read_option('encoding')}, give one such "
            "as utf-8 or cp1252."
        ) from error


class Transcoder:
    """Turns a file's consecutive blocks of bytes into UTF-8.

    An `encoding` that is a guess, made from the file's start, may yield to what comes later:
    plain ASCII may go on in a code page. Any other mix is refused, as it would split ids in two.
    """

    def __init__(self, label: str, encoding: str, is_guess: bool) -> None:
        self._label, self._is_guess, self._was_ascii = label, is_guess, True
        self._use(encoding)

    @property
    def guessed_code_page(self) -> str | None:
        """The encoding so far, if it is a code page that the caller did not state."""
        return self.encoding if self._is_guess and self.encoding in CODE_PAGES else None

    def _use(self, encoding: str) -> None:
        self.encoding = encoding
        # A byte that a guessed code page lacks becomes an escape, which keeps ids apart too.
        is_lenient = self.guessed_code_page is not None
        decoder = codecs.getincrementaldecoder(encoding)
        self._decoder = decoder("backslashreplace" if is_lenient else "strict")

    def __call__(self, block: bytes) -> bytes:
        """The next block in UTF-8. An empty one ends the file."""
        unfinished, _ = self._decoder.getstate()
        if self.encoding == UTF_8 and not unfinished and block.isascii():
            return block
        try:
            text = self._decoder.decode(block, not block)
        except UnicodeDecodeError as error:
            may_yield = self._is_guess and self._was_ascii and self.encoding == UTF_8
            if may_yield and (not block or likely_encodings(unfinished + block) == CODE_PAGES):
                self._use(CODE_PAGES[0])
                return self(unfinished + block)
            near = error.object[max(error.start - _SHOWN_BYTES, 0) : error.end + _SHOWN_BYTES]
            raise KSSError(
                f"{self._label} is not all {self.encoding}: see {bytes(near)!r}. Mend that, or "
                f"give {read_option('encoding')}."
            ) from error
        self._was_ascii &= text.isascii()
        return text.encode()
