"""`where` and `add_up` mean the same whether the dates run down or across."""

import numpy as np
import pytest

from epidrift.errors import EpidriftError

LONG = """date,Country/Region,province,n
2020-03-13,Perú,Lima,1
2020-03-13,Perú,Cusco,10
2020-03-13,Chile,,100
2020-03-14,Perú,Lima,2
2020-03-14,Perú,Cusco,20
2020-03-14,Chile,,200
"""
WIDE = """province,Country/Region,Lat,3/13/20,3/14/20
Lima,Perú,-12.0,1,2
Cusco,Perú,-13.5,10,20
,Chile,-35.7,100,200
"""


@pytest.mark.parametrize("content", [LONG, WIDE], ids=["long", "wide"])
class TestBothLayouts:
    @pytest.mark.parametrize(
        ("options", "expected"),
        [
            ({"where": {"country": " CHILE"}}, [100, 200]),
            ({"where": {"province": ""}}, [100, 200]),
            ({"where": {"Country": "peru", "Province": "Cusco"}}, [10, 20]),
            ({"where": {"Country": "Peru"}, "add_up": True}, [11, 22]),
            ({"where": {"province": ["Lima", None]}, "add_up": True}, [101, 202]),
            ({"add_up": True}, [111, 222]),
        ],
    )
    def test_selection(self, read, content, options, expected):
        frame = read(content, columns=["n"], **options)
        assert list(frame["n"]) == expected
        assert list(frame.index.day) == [13, 14]
        assert frame.index.name == "date"
        assert bool(frame.attrs["notes"]) == ("add_up" in options)

    def test_several_regions_are_refused(self, read, content):
        with pytest.raises(EpidriftError, match=r"where=\{'Country/Region': 'Perú'\}.*add_up=True"):
            read(content)

    def test_a_misspelt_label_gets_a_suggestion(self, read, content):
        with pytest.raises(EpidriftError, match=r"where=.*'Chili'. Did you mean 'Chile'"):
            read(content, where={"Country": "Chili"})

    def test_a_sum_with_a_blank_term_is_blank(self, read, content):
        frame = read(content.replace(",20\n", ",\n"), add_up=True)
        np.testing.assert_array_equal(frame.iloc[:, 0], [111, np.nan])


def test_a_wide_series_is_named_count(read):
    assert list(read(WIDE, add_up=True)) == ["count"]
