"""Foreign elements are passed over, unless they hold what was meant as a setting."""

import pytest

from shmbus.control.xml_settings import read_settings
from shmbus.errors import InvalidArgument

FILE = (
    '<Controller Name="oven">{0}<Event Name="hot" ContextEnabled="True">{0}</Event>'
    '<EventResponse Name="fan">{0}<Events>{0}<Event Name="hot"/></Events></EventResponse></Controller>'
)


def load(save, text):
    return read_settings(save(text), "oven", ["hot"], ["fan"])


def test_notes_and_wrappers_are_passed_over(save):
    notes = '<Description/><Description xml:lang="en">hot</Description><EventLog>a.log</EventLog><Author Name="Jo"/>'
    text = f'<Controllers Name="oven">{notes}<Group Name="fan">{FILE.format(notes)}</Group></Controllers>'
    assert load(save, text) == ({"hot": True}, {"fan": ("hot",)})


def test_context_may_be_a_child_element(save):
    text = '<Controller Name="oven"><Event Name="hot"><ContextEnabled>true</ContextEnabled></Event></Controller>'
    assert load(save, text).context == {"hot": True}


@pytest.mark.parametrize(
    ("inside", "message"),
    [
        ('<Events Name="hot" ContextEnabled="True"/>', "mean <Event>"),
        ('<Response Name="fan"><Events><Event Name="hot"/></Events></Response>', "mean <EventResponse>"),
        ('<EventResponse Name="fan"><On>hot</On></EventResponse>', "mean <Events>"),
        ('<EventResponse Name="fan"><Evnts/></EventResponse>', "mean <Events>"),
        ('<EventResponse Name="fan"><Events><Any><Event Name="hot"/></Any></Events></EventResponse>', "mean <Event>"),
        ('<Event Name="hot"><ContextEnable>1</ContextEnable></Event>', "mean <ContextEnabled>"),
        ('<Event Name="hot" ContextEnabled="0"><ContextEnabled>1</ContextEnabled></Event>', "not '1' and '0'"),
        ("<ContextEnabled>1</ContextEnabled>", "attribute of an <Event>"),
    ],
)
def test_a_setting_that_would_be_lost_is_refused(save, inside, message):
    with pytest.raises(InvalidArgument, match=message):
        load(save, f'<Controller Name="oven">{inside}</Controller>')
