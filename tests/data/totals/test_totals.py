"""Nobody is counted twice, and different people are added up."""

import re

import numpy as np
import pytest
from noted import note_of, notes_of

from benchmarks.totals import DOUBLED, SOUND, as_csv, districts
from epidrift.data.files.comments import commented_rows_left_out
from epidrift.data.tables.count_columns import codes_and_ages_not_added, codes_left_out
from epidrift.data.tables.selection import times_lost_to_exclusion, unlabelled_rows
from epidrift.data.totals import sums
from epidrift.data.totals.overlaps import Role
from epidrift.errors import EpidriftError

EXACT = [name for name in DOUBLED if "%" not in name]


def ways(message):
    """The keywords of each way to count everyone once, as they would be pasted from an error."""
    clauses = re.findall(r"(?:the rest|it alone), pass ([^;]*?)(?:;|\. If|\.$)", message)
    return [eval(f"dict({clause.replace(' and ', ', ')})") for clause in clauses]


def suspect(notes):
    """The role and the labels of the series that may be counted twice."""
    overlap = note_of(notes, sums.may_be_counted_twice)["overlap"]
    return overlap.role, overlap.labels


@pytest.mark.parametrize(("dates", "cumulative"), [(4, False), (40, False), (40, True)])
@pytest.mark.parametrize("layout", EXACT)
def test_a_double_count_is_refused_and_all_advice_gives_the_sum(
    read_with_notes, layout, dates, cumulative
):
    counts = districts(1, dates, 100, cumulative)
    content = as_csv(DOUBLED[layout](counts))
    with pytest.raises(EpidriftError, match="count people twice") as refusal:
        read_with_notes(content, add_up=True)
    advised = ways(str(refusal.value))
    assert advised
    for keywords in advised:
        try:
            frame, notes = read_with_notes(content, add_up=True, **keywords)
        except EpidriftError as second:  # where= has settled one label of two
            frame, notes = read_with_notes(content, add_up=True, **keywords | ways(str(second))[0])
        np.testing.assert_array_equal(frame["cases"], counts.sum(axis=(0, 1)))
        assert not notes_of(notes, sums.may_be_counted_twice)


@pytest.mark.parametrize("mean", [1, 100])
@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("layout", SOUND)
def test_different_people_are_added_up(read, layout, cumulative, mean):
    counts = districts(1, 40, mean, cumulative)
    frame = read(as_csv(SOUND[layout](counts)), add_up=True)
    np.testing.assert_array_equal(frame["cases"], counts.sum(axis=(0, 1)))


def test_a_total_with_cases_of_no_region_is_named_in_a_note(read, noted):
    counts = districts(1, 40, 100)
    content = as_csv(DOUBLED["a total, 3% above its parts"](counts))
    remedies = note_of(noted(content, add_up=True), sums.may_be_counted_twice)["remedies"]
    total, parts = (read(content, add_up=True, **each)["cases"] for each in remedies)
    np.testing.assert_array_equal(parts, counts.sum(axis=(0, 1)))
    np.testing.assert_array_equal(total, (1.03 * counts.sum(axis=(0, 1))).round())


def test_a_total_far_above_its_parts_shows_in_their_noise(noted):
    counts = districts(1, 40, 100)
    parts = counts.sum(axis=(0, 1))
    total = parts + np.random.default_rng(1).poisson(0.2 * parts)
    content = as_csv([(("Spain",), total), *SOUND["districts"](counts)])
    assert suspect(noted(content, add_up=True)) == (Role.TOTAL, {"place": ["Spain"]})


def test_a_capital_with_half_the_cases_is_still_added(read, read_with_notes):
    means = np.array([[5200], [3000], [2000]])
    counts = np.random.default_rng(1).poisson(means, (3, 8))
    content = as_csv([((name,), each) for name, each in zip("ABC", counts, strict=True)])
    doubted, notes = read_with_notes(content, add_up=True, totals="drop")
    plain = read(content, add_up=True, totals="add")
    assert list(doubted["cases"]) == list(plain["cases"]) == list(counts.sum(axis=0))
    assert suspect(notes) == (Role.TOTAL, {"place": ["A"]})
    assert len(plain.attrs["notes"]) == 1


def test_overlapping_groups_among_countries(read_with_notes):
    counts = districts(1, 60, 100).reshape(12, -1)
    groups = {"union": [0, 4, 9], "rich": [0, 1, 2, 7], "north": [3, 4]}
    rows = [((f"country {at}",), each) for at, each in enumerate(counts)]
    rows += [((name,), counts[members].sum(axis=0)) for name, members in groups.items()]
    frame, notes = read_with_notes(as_csv(rows), add_up=True, totals="drop")
    np.testing.assert_array_equal(frame["cases"], counts.sum(axis=0))
    left_out = note_of(notes, sums.totals_left_out)["overlaps"]
    assert {label for each in left_out for label in each.labels["place"]} == set(groups)


def test_tiers_that_cannot_be_named_are_not_dropped(read):
    counts = districts(1, 3, 1000)
    rows = DOUBLED["tiers, unmarked"](counts)
    with pytest.raises(EpidriftError, match=r"2 tiers.*where=\{'place': 'P'\}"):
        read(as_csv(rows), add_up=True, totals="drop")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("area,3/13/20,3/14/20\nA,60,120\nB,30,85\nEverywhere,90,205\n", [90, 205]),
        ("day,n\n1,90\n1,60\n1,30\n2,205\n2,120\n2,85\n", [90, 205]),
        ("day,unit,n\n1,0,90\n1,1,60\n1,2,30\n2,0,205\n2,1,120\n2,2,85\n", [90, 205]),
        ("day,at,n\n1,É,90\n1,A,85\n1,B,5\n2,e,205\n2,A,120\n2,B,85\n", [90, 205]),
        ("day,at,n\n1,A,60\n1,B,30\n2,A,120\n2,B,85\n2,B,85\n", [90, 205]),
    ],
    ids=["dates as headers", "no labels", "numbers as labels", "respelt", "a row pasted twice"],
)
def test_other_shapes(read, content, expected):
    with pytest.raises(EpidriftError, match="count people twice"):
        read(content, add_up=True)
    frame = read(content, add_up=True, totals="drop")
    assert frame.to_numpy().tolist() == [[each] for each in expected]


def test_a_copy_under_another_label_is_suspected(noted):
    content = "day,by,n\n1,onset,900\n1,report,900\n2,onset,700\n2,report,700\n"
    assert suspect(noted(content, add_up=True)) == (Role.COPY, {"by": ["report"]})


@pytest.mark.parametrize(
    ("content", "kind", "values"),
    [
        ("day,variable,n\n1,a,90\n1,b,2\n", sums.measures_added, {"header": "variable"}),
        (
            "day,at,n\n1,A,9\n1,B,3\n2,A,8\n2,B,2\n2,B,4\n",
            sums.repeated_labels_added,
            {"rows": [6]},
        ),
        ("day,n\n1,1\n1,1\n2,1\n", sums.copies_added, {"rows": [3]}),
        ("day,bmi\n1,22\n1,31\n2,27\n2,20\n", sums.may_be_line_list, {}),
    ],
)
def test_doubts_about_a_sum(assert_noted, content, kind, values):
    assert_noted(content, {"add_up": True}, kind, values)


def test_blanks_are_skipped_on_request_and_counted(read_with_notes):
    content = "day,at,n\n1,A,100\n1,B,\n2,A,150\n2,B,7\n3,A,\n3,B,NA\n"
    frame, notes = read_with_notes(content, add_up=True, skip_blanks=True)
    np.testing.assert_array_equal(frame["n"], [100, 157, np.nan])
    skipped = note_of(notes, sums.blank_terms_skipped)
    assert (skipped["name"], skipped["terms"], list(skipped["times"])) == ("n", 1, [1])


def test_exclude(read_with_notes, said):
    content = "day,at,age,n\n1,A,x,1\n1,B,x,20\n1,A,y,300\n1,C,x,4000\n2,B,x,5\n"
    frame, notes = read_with_notes(content, add_up=True, exclude={"AT": "b", "age": ["y"]})
    assert frame["n"].to_dict() == {1: 4001}
    assert list(note_of(notes, times_lost_to_exclusion)["times"]) == [2]
    assert "leaves no row" in said(content, exclude={"age": ["x", "y"]})
    assert "Unknown exclude= label in 'at': 'D'" in said(content, exclude={"at": "D"})


def test_codes_are_labels(read):
    content = "day,fips,name,v\n1,06,CA,7\n1,10,DE,2\n2,06,CA,9\n2,10,DE,3\n"
    assert read(content, where={"fips": 6}).to_dict("list") == {"v": [7, 9]}
    assert read(content, where={"name": "DE"}).to_dict("list") == {"v": [2, 3]}
    assert read(content, add_up=True).to_dict("list") == {"v": [9, 12]}
    assert read("day,a,b\n1,007,1\n2,012,2\n")["a"].tolist() == [7, 12]


def test_a_total_beside_suppressed_counts(noted):
    counts = np.random.default_rng(1).poisson([[30], [6], *[[2]] * 8], (10, 30))
    rows = [((f"county {at}",), np.where(each < 5, -1, each)) for at, each in enumerate(counts)]
    content = as_csv([*rows, (("Ohio",), counts.sum(axis=0))]).replace(",-1", ",<5")
    notes = noted(content, add_up=True, skip_blanks=True)
    assert suspect(notes) == (Role.TOTAL, {"place": ["Ohio"]})


def test_wide_age_bands_beside_narrow_ones(read):
    counts = districts(1, 3, 20)[0].tolist() + districts(2, 3, 20)[0].tolist()
    names = ["00_19", "20_39", "40_59", "60_69", "70_79", "80+", "00_59", "60+"]
    every = [*counts, np.sum(counts[:3], axis=0), np.sum(counts[3:], axis=0)]
    content = as_csv([((name,), each) for name, each in zip(names, every, strict=True)])
    frame = read(content, add_up=True, totals="drop")
    np.testing.assert_array_equal(frame["cases"], np.sum(counts, axis=0))


def test_two_halves_with_no_mark_and_in_no_order(read):
    counts = districts(1, 6, 100).reshape(12, -1)
    rows = [((name,), each) for name, each in zip("abcdefghijkl", counts, strict=True)]
    rows += [(("odd",), counts[1::2].sum(axis=0)), (("even",), counts[::2].sum(axis=0))]
    frame = read(as_csv(rows), add_up=True, totals="drop")
    np.testing.assert_array_equal(frame["cases"], counts.sum(axis=0))


def test_a_running_count_near_that_of_the_others_raises_only_a_doubt(noted):
    counts = np.random.default_rng(1).poisson([[53], [30], [20]], (3, 60)).cumsum(axis=1)
    content = as_csv([((name,), each) for name, each in zip("ABC", counts, strict=True)])
    assert suspect(noted(content, add_up=True, totals="drop")) == (Role.TOTAL, {"place": ["A"]})


def test_a_blank_label_under_an_excluded_one(noted):
    content = "at,day,n\nN,1,60\n,2,120\nS,1,30\n,2,85\n"
    assert unlabelled_rows("at", 5, were_kept=True) in noted(
        content, add_up=True, exclude={"at": "S"}
    )


A = {("A", ""): [700, 910, 1240], ("A", "a"): [500, 600, 810], ("A", "b"): [200, 310, 430]}
B = {("B", ""): [300, 470, 390], ("B", "c"): [300, 470, 390]}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (A | B, [1000, 1380, 1630]),
        (A | B | {("C", ""): [950, 720, 1500]}, [1950, 2100, 3130]),
        (A | B | {("C", ""): [5, 9, 8]}, [1005, 1389, 1638]),
        (A | {("A", "again"): A["A", ""]}, [700, 910, 1240]),
    ],
    ids=["one province", "a large region with none", "a small one with none", "the total twice"],
)
def test_every_region_counts_once(read, said, rows, expected):
    content = as_csv(list(rows.items()))
    for keywords in [{"totals": "drop"}, *ways(said(content, add_up=True))]:
        assert list(read(content, add_up=True, **keywords)["cases"]) == expected


def test_a_part_that_joins_late_does_not_hide_the_total(said):
    counts = districts(1, 40, 100).sum(axis=1)
    content = as_csv(
        [(("P",), counts.sum(axis=0)), *zip([(n,) for n in "ABCD"], counts, strict=True)]
    )
    content = re.sub(
        r"2021-01-[012]\d?\d,[AB],.*\n", lambda row: row[0] * (row[0] > "2021-01-22"), content
    )
    assert "would count people twice: 'P'" in said(content, add_up=True)


def test_numbers_among_words_are_codes_only_if_they_recur(read, said):
    content = "day,at,v\n1,1,60\n1,2,30\n1,Other,4\n2,1,70\n2,2,50\n2,Other,9\n"
    assert read(content, add_up=True).to_dict("list") == {"v": [94, 129]}
    assert "'1O' in row 3 of 'a' is not a number" in said("day,a,v\n1,5,1\n2,1O,2\n3,7,3\n")


@pytest.mark.parametrize(
    ("content", "kind", "values"),
    [
        ("day,g,v\n1,01,60\n1,02,30\n2,01,70\n2,02,5\n", codes_left_out, {"headers": ["g"]}),
        ("day,at,lat,v\n1,A,5,60\n1,B,7,3\n", codes_and_ages_not_added, {"headers": ["lat"]}),
        ("day,g,v\n1,1,60\n1,2,30\n2,1,70\n2,2,5\n", sums.labels_not_added, {"names": ["g"]}),
        ("day,at,v\n0,T,7\n1,T,900\n1,A,600\n1,B,300\n", sums.only_totals, {"times": [0]}),
        ("day,at,v\n1,A,6\n# 1,B,3\n", commented_rows_left_out, {"lines": ["1,B,3"]}),
    ],
)
def test_what_a_sum_leaves_out_is_noted(assert_noted, content, kind, values):
    assert_noted(content, {"add_up": True, "totals": "drop"}, kind, values)


@pytest.mark.parametrize("totals", [None, "add", "drop"])
def test_a_sum_says_what_it_added(read, totals):
    content = "day,at,n\n1,A,10\n1,B,25\n1,C,5\n1,D,20\n2,A,30\n2,B,5\n2,C,5\n2,D,0\n"
    assert (
        sums.rows_added(4, ["at"], "n", [("A", 0.4), ("B", 0.3), ("D", 0.2)]).finding
        in (read(content, add_up=True, totals=totals).attrs["notes"])
    )


@pytest.mark.parametrize("lift", [0.25, 3])
def test_a_row_with_half_of_the_sum_is_warned_of(read, noted, lift):
    regions = districts(1, 15, 100).sum(axis=1)[:3]
    nation = regions.sum(axis=0) * (1 + lift * np.random.default_rng(1).uniform(0, 2, 15))
    content = as_csv(
        [((name,), each) for name, each in zip("NABC", [nation, *regions], strict=True)]
    )
    notes = noted(content, add_up=True)
    assert suspect(notes) == (Role.HALF, {"place": ["N"]})
    rest = note_of(notes, sums.may_be_counted_twice)["remedies"].add_the_rest
    np.testing.assert_array_equal(read(content, add_up=True, **rest)["cases"], regions.sum(axis=0))


def tiers(counts, lift):
    """A nation, regions, counties and districts. Each district z is a county too."""
    everyone = counts.sum(axis=(0, 1))
    rows = [(("nation", "N"), everyone + np.random.default_rng(1).poisson(lift * everyone))]
    for name, region in zip("ABCD", counts, strict=True):
        rows += [(("region", name), region.sum(axis=0))]
        rows += [
            (("county", f"{name}s"), region[:2].sum(axis=0)),
            (("county", f"{name}z"), region[2]),
        ]
        rows += [(("district", name + z), each) for z, each in zip("xyz", region, strict=True)]
    return rows


UNSETTLED = {
    "places in two tiers": lambda c: tiers(c, 0.04),
    "a nation far above them": lambda c: tiers(c, 0.25),
    "only some districts": lambda c: [
        row for row in tiers(c, 0) if row[0][0] != "county" and row[0][1][-1] not in "yz"
    ],
    "a nation above its regions": lambda c: [r for r in tiers(c, 0.04) if len(r[0][1]) == 1],
}


@pytest.mark.parametrize("layout", UNSETTLED)
def test_a_rest_that_may_overlap_is_refused_and_where_comes_first(read, said, layout):
    rows = UNSETTLED[layout](districts(1, 15, 100))
    first, *_ = ways(said(as_csv(rows), add_up=True, totals="drop"))
    np.testing.assert_array_equal(read(as_csv(rows), **first)["cases"], rows[0][1])
    assert list(first) == ["where"]


def test_a_number_that_marks_the_tier_is_named_in_where(said):
    rows = DOUBLED["tiers, by a column"](districts(1, 4, 100))[1:]
    assert ways(said(as_csv(rows), add_up=True))[0] == {"where": {"place": "1"}}


def test_a_sum_among_the_large_rows_does_not_vouch_for_the_small(said):
    counts = districts(1, 12, 100)
    rows = [((labels[0][0] + labels[1],), each) for labels, each in tiers(counts, 0)[1:]]
    pair = (("pair",), counts[:3].sum(axis=(0, 1)))
    assert "too few dates" in said(
        as_csv([*rows[::6], pair, *rows[3:6], *rows[9:12]]), add_up=True, totals="drop"
    )


def test_a_large_country_beside_subtotals(read, said):
    """Its labels show that it is one of the countries. Without them, the user must say so."""
    rows, expected = A | B | {("C", ""): [1210, 1900, 1800]}, [2210, 3280, 3430]
    assert list(read(as_csv(list(rows.items())), add_up=True, totals="drop")["cases"]) == expected
    a, b, c = districts(1, 20, 100)[0]
    large = np.random.default_rng(1).uniform(1, 1.6, 20) * (a + b + c) // 1
    content = as_csv(
        [((name,), n) for name, n in zip("abcSL", [a, b, c, a + b, large], strict=True)]
    )
    advice = re.search("is wrong, pass (.*).", said(content, add_up=True, totals="drop"))[1]
    keywords = eval(f"dict({advice.replace(' and ', ', ')})")
    assert list(read(content, add_up=True, **keywords)["cases"]) == list(a + b + c + large)


@pytest.mark.parametrize("places", ["ABC", "789"])
@pytest.mark.parametrize("labels", [("0", "1"), ("no", "yes"), ("Weekly", "Year to date")])
def test_kinds_of_row_are_chosen_and_not_added(said, labels, places):
    weekly = districts(1, 6, 100)[0]
    rows = [
        ((at, kind), each)
        for at, new in zip(places, weekly, strict=True)
        for kind, each in zip(labels, [new, new.cumsum()], strict=True)
    ]
    message = said(as_csv(rows))
    assert f"where={{'part': '{labels[0]}'}}" in message
    assert "add_up" not in message


@pytest.mark.parametrize("days", ["05", "0[6-9]"])
def test_a_total_that_changes_its_label_is_dropped_under_both(read, days):
    counts = districts(1, 9, 1000)
    content = re.sub(f"(-{days}),NA", r"\1,Nation", as_csv(DOUBLED["a total"](counts)))
    frame = read(content, add_up=True, totals="drop")
    np.testing.assert_array_equal(frame["cases"], counts.sum(axis=(0, 1)))


@pytest.mark.parametrize("has_nation", [True, False])
def test_a_rest_that_no_total_vouches_for_is_said_to_be_unproved(read_with_notes, has_nation):
    a, b, *_ = counts = districts(1, 60, 100)
    rows = [(("A",), a.sum(axis=0)), *(((f"A{k}",), each) for k, each in enumerate(a))]
    rows += [((name,), each.sum(axis=0)) for name, each in zip("BCD", counts[1:], strict=True)]
    rows += [(("N",), counts.sum(axis=(0, 1)))] if has_nation else [(("a city of B",), b[0])]
    _, notes = read_with_notes(as_csv(rows), add_up=True, totals="drop")
    assert bool(notes_of(notes, sums.rest_not_proved)) != has_nation


def test_a_drop_that_finds_no_total_says_so(read_with_notes):
    counts = districts(1, 60, 100).sum(axis=1)
    rows = [((name,), each) for name, each in zip("ABCD", counts, strict=True)]
    frame, notes = read_with_notes(as_csv(rows), add_up=True, totals="drop")
    np.testing.assert_array_equal(frame["cases"], counts.sum(axis=0))
    assert notes_of(notes, sums.no_total_found)
