"""Files as people save them give the same numbers as a clean one, or a message that says why not."""

import bz2
import gzip
import json
import lzma
import re

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ucbros_gym import UsageError, read_log
from ucbros_gym.logs.formats import files

PRICES = [1234.5, 70, 0.25, 12, 3000]
VALUES = [1, 0, 0, 1, 0]
CLEAN = "price,value\n1234.5,1\n70,0\n0.25,0\n12,1\n3000,0\n"
FRAME = pd.DataFrame({"price": PRICES, "value": VALUES})


def rows(prices, delimiter=",", values="10010"):
    lines = [f"{price}{delimiter}{value}" for price, value in zip(prices, values, strict=True)]
    return "\n".join([f"price{delimiter}value", *lines])


EUROS = rows(["1.234,50 €", "70,00 €", "0,25 €", "12,00 €", "3.000,00 €"], ";")
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": EUROS.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": rows(['"1234,5"', 70, '"0,25"', 12, 3000]),
    "excel's sep line": "sep=;\n" + EUROS,
    "thousands commas": rows(['"1,234.5"', 70, 0.25, 12, '"3,000"']),
    "thousands spaces": rows(["1\u202f234,5", 70, "0,25", 12, "3 000"], ";"),
    "thousands apostrophes": rows(["1'234.5", 70, 0.25, 12, "3'000"], ";"),
    "currency signs": rows(['"$1,234.50"', "$70", "$ 0.25", "US$12", "3000 USD"]),
    "quoted numbers": re.sub(r"([\w.]+)", r'"\1"', CLEAN),
    "padded cells": CLEAN.replace(",", " , "),
    "exponents": rows(["1.2345E+03", "7e1", "2.5e-1", "+12", "3000."]),
    "header case and padding": CLEAN.replace("price,value", " PRICE , Value "),
    "title": "Report of price and value, March\nExported 2025-03-01\n\n" + CLEAN,
    "title with delimiters": "Auction report,\n,\n" + CLEAN,
    "empty rows": CLEAN.replace("70,0\n", "\n70,0\n,\n  \n") + "\n\n",
    "trailing delimiters": CLEAN.replace("1\n", "1,\n"),
    "extra columns": "\n".join(f'id{n},{line},"a, ""b""\nc"' for n, line in enumerate(CLEAN.split())),
    "true and false": rows(PRICES, values=["TRUE", "false", "No", "yes", "False"]),
    "percentages": rows(PRICES, values=["100%", "0%", "0 %", "100.0%", "0%"]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(EUROS.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "json lines": FRAME.to_json(orient="records", lines=True),
    "json lines, mixed types": "\ufeff"
    + "\r\n\r\n".join(
        json.dumps({"Price": price if value else f"${price}", "value": bool(value)})
        for price, value in zip(PRICES, VALUES, strict=True)
    ),
    "json lines, gzip": gzip.compress(FRAME.to_json(orient="records", lines=True).encode()),
    "parquet": FRAME.astype({"value": bool}).to_parquet(),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *columns, **options):
        path = tmp_path / "log.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, *columns, **options)

    return write_and_read


def numbers(log):
    return log.prices.tolist(), log.values.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(read, form):
    assert numbers(read(FORMS[form], "price", "value")) == (PRICES, VALUES)


def test_a_workbook_is_read_from_its_one_sheet_of_auctions_or_from_the_one_named(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Nothing here"])
    sheet = book.create_sheet("Auctions")
    for row in [
        ["Report"],
        [],
        [None, " Price", "VALUE"],
        [None, 1234.5, True],
        [None, "70,00 €", False],
        [],
        [None, 0.25, 0],
        [None, 12, 1],
        [None, 3000, "no"],
    ]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert numbers(read_log(tmp_path / "a.xlsx")) == (PRICES, VALUES)
    book.copy_worksheet(sheet)["B7"] = -1
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(UsageError, match="--sheet"):
        read_log(tmp_path / "b.xlsx")
    with pytest.raises(UsageError, match="row 7, column 'Price', '-1' is negative"):
        read_log(tmp_path / "b.xlsx", sheet="Auctions Copy")


@pytest.mark.parametrize(
    "log", [FRAME, FRAME.astype(str), FRAME.to_dict("list"), FRAME.to_numpy(), FRAME.to_records(), pa.table(FRAME)]
)
def test_a_table_in_memory_reads_as_the_clean_file(log):
    assert numbers(read_log(log)) == (PRICES, VALUES)


def test_a_table_in_memory_is_copied_and_left_writable():
    prices = np.array(PRICES)
    log = read_log({"price": prices, "value": VALUES})
    prices[0] = 0
    assert log.prices[0] == PRICES[0]


@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=3),
    st.sampled_from([".,", ",.", ", ", ".'"]),
    st.sampled_from("\t;|"),
)
def test_formatted_amounts_come_back(tmp_path_factory, cents, marks, delimiter):
    path = tmp_path_factory.mktemp("log") / "log.csv"
    cells = [f"{amount / 100:,.2f}".translate(str.maketrans(".,", marks)) for amount in cents]
    path.write_text(rows(cells, delimiter, "1" * len(cells)))
    assert read_log(path).prices.tolist() == [amount / 100 for amount in cents]


@pytest.mark.slow
def test_an_odd_cell_far_down_the_file_is_read_or_named_by_its_line(read):
    text = "price,value\n" + "5,1\n" * 100_000 + '"€1,200",1\n\n5,x\n'
    with pytest.raises(UsageError, match="line 100004, column 'value'"):
        read(text.encode("cp1252"))
    assert read(text.encode("cp1252"), skip_bad_rows=True).prices[-1] == 1200


def test_ipinyou_forms_need_no_flags(read):
    for text in ("0 70 0.002\n1 6 3.5e-05\n", "0\t70\t0.002\t0\n1\t6\t0.000035\t0\n"):
        assert numbers(read(text)) == ([70, 6], [0, 1])
        assert read(text, None, "pctr").values.tolist() == [0.002, 3.5e-05]
    header = ["click", *(f"c{n}" for n in range(22)), "payprice", "keypage", "advertiser", "usertag"]
    body = [[click, *["a b"] * 22, price, "null", "1", "10,20"] for click, price in (("0", "70"), ("1", "6"))]
    wider = [[*row, "0", "0"] for row in body]
    for table in ([header, *body], body, wider, [header, *wider]):
        assert numbers(read("\n".join(map("\t".join, table)), "price")) == ([70, 6], [0, 1])


def test_columns_can_be_given_by_number_with_or_without_a_header(read):
    _, without_header = CLEAN.split("\n", 1)
    assert numbers(read(CLEAN, 1, 2)) == (PRICES, VALUES)
    assert numbers(read(without_header, 1, 2)) == (PRICES, VALUES)


@pytest.mark.parametrize("delimiter", " \t,")
@pytest.mark.parametrize("field_counts", [(2, 1, 1, 3, 0), (0, 4, 2, 2, 2), (1, 2, 3, 4, 5)])
def test_rows_with_no_header_may_end_in_any_number_of_fields(read, delimiter, field_counts):
    lines = [
        delimiter.join([str(value), str(price), *["17:1"] * count])
        for price, value, count in zip(PRICES, VALUES, field_counts, strict=True)
    ]
    assert numbers(read("\n".join(lines), 2, 1)) == (PRICES, VALUES)


def test_a_bad_first_row_of_another_width_is_counted(read):
    log = read("0 n/a 3 17 20\n1 70 3\n0 12 3\n0 6 3 17\n", 2, 1, skip_bad_rows=True)
    assert numbers(log) == ([70, 12, 6], [1, 0, 0])
    assert log.skipped == 1


@pytest.mark.parametrize("text", ["5,1\n6,0\n1,234,1\n", "1,234,true\n5,true\n6,false\n", "a b\n5 1\n6 0 3:1\n7 1\n"])
def test_an_extra_cell_is_a_fault_under_a_header_or_if_it_may_be_part_of_a_number(read, text):
    with pytest.raises(UsageError, match="3 cells under 2 headings"):
        read(text, 1, 2)


def test_a_first_row_with_currency_signs_is_no_header(read):
    assert numbers(read("$5,true\n$6,false\n", 1, 2)) == ([5, 6], [1, 0])


def test_an_ambiguous_mark_is_asked_about(read):
    for cell, as_point, as_comma in (("1.234", 1.234, 1234), ("1,234", 1234, 1.234)):
        text = rows([70, cell], ";", "10")
        with pytest.raises(UsageError, match=rf"line 3, column 'price', '{cell}'.*--decimal"):
            read(text)
        assert read(text, decimal=".").prices[1] == as_point
        assert read(text, decimal=",").prices[1] == as_comma


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (",1", "line 4, column 'price', the cell is empty"),
        ("5", "line 4, column 'value', the cell is empty"),
        ("-5,1", "line 4, column 'price', '-5.*' is negative"),
        ("5,n/a", "line 4, column 'value', 'n/a' is not a finite number"),
        ("nan,1", "line 4, column 'price', 'nan' is not"),
        ("1e999,1", "line 4, column 'price'.* is not a finite"),
        ('"1,23.4",1', "line 4, column 'price', '1,23.4' is not"),
        ("1,234,1", "line 4, it has 3 cells under 2 headings"),
    ],
)
def test_a_bad_row_is_named_and_skipped_only_on_request(read, row, message):
    text = CLEAN.replace("70,0\n", f"\n{row}\n70,0\n")
    with pytest.raises(UsageError, match=message):
        read(text)
    log = read(text, skip_bad_rows=True)
    assert numbers(log) == (PRICES, VALUES)
    assert log.skipped == 1


# The prices sum to 4316.75, and their mean is 863.35. The first two sum to 1304.5.
NAMED = "name,price,value\n" + "".join(f"ad {n},{line}\n" for n, line in enumerate(CLEAN.split()[1:]))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "4316.75,2\n",
        CLEAN.replace("value\n", "value\n4316.75,2\n"),
        NAMED + "Grand total,863.35,0.4\n",
        NAMED + ",4316.75,2\n\n",
        NAMED + "Campaign total,1,1\n",
        NAMED.replace("ad 2,", "Subtotal: week 1,1304.5,1\nad 2,"),
    ],
)
def test_a_totals_row_is_never_an_auction(read, text):
    with pytest.raises(UsageError, match="totals row"):
        read(text)
    assert numbers(read(text, skip_bad_rows=True)) == (PRICES, VALUES)
    assert len(read(text, detect_totals=False).prices) == 6


@pytest.mark.parametrize(
    ("above", "below"),
    [("", ",465,30\nExported today\n"), ("", "All,465,30\nMean,15.5,1\n"), (",465,30\n", ",465,30\n")],
)
def test_totals_are_skipped_among_other_summary_rows(read, above, below):
    text = "name,price,value\n" + above + "".join(f"ad,{price},1\n" for price in range(1, 31)) + below
    assert read(text, skip_bad_rows=True).prices.tolist() == list(range(1, 31))


def test_a_parsed_log_cannot_change_its_columns():
    with pytest.raises(UsageError, match="already parsed"):
        read_log(read_log(), value="click")


def test_an_advertiser_may_be_called_total(read):
    assert numbers(read(re.sub(r"ad \d", "Total", NAMED))) == (PRICES, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("price,value\n", "no rows"),
        ("prices,value\n1,1\n", "Did you mean 'prices'"),
        ("price,Price,value\n1,1,1\n", "as a number, 1 or 2"),
        ("5,6\n7,8\n", "no header"),
        ("price,value\n1 USD,1\nEUR 1,1\n", "mixes the currencies"),
        ("price,value\n$1,1\n€1,1\n", "mixes the currencies"),
        ('price,value,note\n1,1,"open\n2,1,a\n3,1,b\n', "line 2 cannot be split"),
        ('{"price": 1, "value": 1}\n{"price": \n', "line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot be read"),
        (b"PAR1 but no more", "cannot be read"),
        (b"PK\x03\x04 but no more", "no xlsx"),
        (bytes(range(256)) * 9, "not a table of text"),
    ],
)
def test_unreadable_files_say_why(read, content, message):
    with pytest.raises(UsageError, match=message):
        read(content, "price", "value")


def test_logs_past_the_limit_are_refused_from_their_start(read, tmp_path, monkeypatch):
    monkeypatch.setattr(files.TextFile, "open_bytes", pytest.fail)
    piece = b"5,1\n" * 2**18
    for compress in (gzip.compress, bz2.compress):
        with pytest.raises(UsageError, match="past the limit"):
            read(compress(b"price,value\n") + compress(piece) * 2000)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.write(CLEAN.encode())
        file.truncate(9 * 2**30)
    with pytest.raises(UsageError, match="past the limit"):
        read_log(tmp_path / "huge.csv")


@pytest.mark.parametrize("closing", ['32" tv', 'tv 32"'])
def test_stray_quotes_never_swallow_rows(read, closing):
    with pytest.raises(UsageError, match="line 2 cannot be split"):
        read(f'name,price,value\n"big sale,1,1\nb,2,1\n{closing},3,1\nd,4,1\n')


def test_values_that_are_only_given_on_conversions_are_zero_elsewhere_on_request(read):
    lines = '{"price": 2}\n' * 300 + '{"price": 3, "conversion": 1}\n'
    for text in (lines, "price,conversion\n" + "2,\n" * 300 + "3,1\n"):
        with pytest.raises(UsageError, match="--empty-as-zero"):
            read(text)
        assert numbers(read(text, empty_as_zero=True)) == ([2] * 300 + [3], [0] * 300 + [1])
    assert read(lines + '{"pri', empty_as_zero=True, skip_bad_rows=True).skipped == 1
