import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_models.errors import InputError
from numpyro_models.io.brainsight import sample_rows, split_export

PREAMBLE = "# Version: 12\n# Created by: Brainsight 2.4.4\n"
TARGETS = "# Target Name\tLoc. X\tLoc. Y\n#1 hotspot\t1\t2\n"
HEADING = "# Sample Name\tLoc. X\tComment\n"
LANDMARKS = "# Planned Landmark Name\tLoc. X\tLoc. Y\nNasion\t0\t90\n"


def samples(text):
    return [cells for _, cells in sample_rows(split_export(text), "export")]


@given(
    st.lists(st.text("ab #;,'1", min_size=1).filter(str.strip), min_size=1, max_size=5),
    st.booleans(),
    st.booleans(),
)
def test_the_sample_section_is_found_among_the_others(names, marked, followed):
    rows = [[name, str(i), 'a 2" coil; flat'] for i, name in enumerate(names)]
    body = "".join("\t".join(row) + "\n" for row in rows)
    text = PREAMBLE + TARGETS + HEADING + body + LANDMARKS * followed
    if not marked:
        text = text.replace("# Sample", "Sample").replace("# Planned", "Planned")
    assert samples(text) == [["Sample Name", "Loc. X", "Comment"], *rows]


def test_rows_keep_their_line_numbers():
    rows = sample_rows(split_export(PREAMBLE + HEADING + "\n# a remark\nS1\t1\tx\n"), "export")
    assert [line for line, _ in rows] == [3, 6]


def test_exports_that_were_joined_are_read_whole():
    export = PREAMBLE + TARGETS + HEADING + "S\t1\tx\n"
    assert len(samples(export + export)) == 3
    with pytest.raises(InputError, match="row 11: a second sample section"):
        samples(export + export.replace("Comment", "Offset"))


def test_quotes_from_a_spreadsheet_are_removed():
    assert samples(HEADING + 'S\t1\t"a, ""b"""\n')[1] == ["S", "1", 'a, "b"']


def test_an_export_without_samples_says_so():
    with pytest.raises(InputError, match="without samples"):
        samples(PREAMBLE + TARGETS)


def test_a_plain_table_is_not_an_export():
    assert split_export("x\ty\n1\t2\n") is None
    assert sample_rows([(1, ["x", "y"])], "table") is None
