import pytest

from shmbus.control.xml_settings import read_settings
from shmbus.errors import InvalidArgument

SETTINGS = '<Controller Name="炉">\n<Event Name="表示①" ContextEnabled="True"/></Controller>'


def load(save, declared, encoding, text=SETTINGS):
    declaration = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
    return read_settings(save(declaration + text, encoding), "炉", ["表示①", "表示"], []).context


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [("Shift_JIS", "cp932"), ("Windows-31J", "cp932"), ("utf-16", "utf-8"), ("Shift_JIS", "utf-8-sig"), ("", "utf-16")],
)
def test_a_marked_or_declared_encoding_is_read(save, declared, encoding):
    assert load(save, declared, encoding) == {"表示①": True}


@pytest.mark.parametrize(
    ("declared", "encoding", "cause"),
    [
        ("", "cp932", "line 1 is not UTF-8"),
        ("UTF-8", "euc-jp", "line 2 is not UTF-8"),
        ("", "iso-2022-jp", "ISO-2022-JP"),
        ("klingon", "utf-8", "'klingon' is unknown"),
    ],
)
def test_another_is_told_its_cause_and_cure(save, declared, encoding, cause):
    with pytest.raises(InvalidArgument, match=f"{cause}.*save it as UTF-8"):
        load(save, declared, encoding, SETTINGS.replace("①", ""))
