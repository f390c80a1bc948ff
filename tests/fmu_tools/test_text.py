import pytest

from fmu_tools.errors import InputError
from fmu_tools.text import decode, nearest, printable, read_text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding):
    assert decode("20 °C\r\n5 €\rend\x1a".encode(encoding), place="") == "20 °C\n5 €\nend"


def test_a_missing_file_a_folder_and_a_large_file(tmp_path):
    (tmp_path / "large").write_text("x" * 11)
    for name, words in [("absent", "cannot be read"), ("", "cannot be read"), ("large", "limit")]:
        with pytest.raises(InputError, match=words):
            read_text(tmp_path / name, limit=10)


def test_control_characters_are_spelt_out():
    assert printable("\x1b[2Jé\r\x9b\u202e\n") == "\\x1b[2Jé\\r\\x9b\\u202e\n"


def test_the_nearest_word_ignores_case():
    assert nearest("EPSILOM", ["formation", "epsilon"]) == "epsilon"
    assert nearest("colour", ["formation", "epsilon"]) is None
