"""A file's bytes become the text that was saved."""

import pytest

from decbench import InputError
from decbench.util.text import decode

# Short files, numbers and punctuation look like noise to a detector that is made for prose.
TEXTS = ["a: {}\n", '{{"p":[0.5,0.5],"name":"{}"}}', "#*" * 40 + "\nstates: {}\n" + "T:*:*:*:.5\n" * 50]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
WITHOUT_A_MARK = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize(
    ("name", "encodings"),
    [
        ("plain", UNICODE + WITHOUT_A_MARK),
        ("Zoë", [*UNICODE, *WITHOUT_A_MARK, "cp1252"]),
        ("“é” – àéîõü", [*UNICODE, "cp1252"]),
        ("é\x81", ["utf-8", "latin-1"]),
        ("老虎 γ≥½ 😀", UNICODE),
    ],
)
def test_the_text_is_read_as_it_was_saved(text, name, encodings):
    for encoding in encodings:
        for saved in (text.format(name), text.format(name) + " "):  # An even length would also be valid UTF-16.
            notes = []
            assert decode(saved.encode(encoding), "file", notes.append) == saved
            assert bool(notes) == (not encoding.startswith("utf"))


def test_padding_and_an_empty_file_are_text():
    assert decode(TEXTS[2].encode() + b"\0" * 50_000, "file") == TEXTS[2]
    assert decode(b"", "file") == ""


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", TEXTS[2].encode("utf-16")[:-1]])
def test_other_bytes_are_refused(data):
    with pytest.raises(InputError, match="expected text"):
        decode(data, "file")
