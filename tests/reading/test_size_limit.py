"""Small files that unpack far past the limit."""

import zipfile

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.conftest import python

ROWS, LONG = 30_000, "x" * 30_000


def write_parquet(path, note, **options):
    parquet.write_table(
        pa.table({"time": range(10**9, 10**9 + ROWS), "close": [1.0] * ROWS, "note": note}), path, **options
    )


def repeated():
    return pa.DictionaryArray.from_arrays(pa.array([0] * ROWS), [LONG])


def write_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["date", "close", "note"])
    book.save(plain := path.with_suffix(".zip"))
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    row = '<row><c><v>45000</v></c><c><v>1</v></c><c t="s"><v>0</v></c></row>'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
        parts = {name: source.read(name).decode() for name in source.namelist()}
        parts["xl/worksheets/sheet1.xml"] = f"<worksheet {space}><sheetData>{row * ROWS}</sheetData></worksheet>"
        parts["xl/sharedStrings.xml"] = f"<sst {space}><si><t>{LONG}</t></si></sst>"
        listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
        parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", listed)
        for name, text in parts.items():
            packed.writestr(name, text)


WRITERS = {
    "categories.parquet": lambda path: write_parquet(path, repeated()),
    "strings.parquet": lambda path: write_parquet(path, repeated(), store_schema=False),
    "strings.xlsx": write_workbook,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.slow
def test_one_long_string_on_every_row_is_refused_in_little_memory(tmp_path, name):
    WRITERS[name](tmp_path / name)
    code = (
        "import re, sys, mphase_gpu as mp\n"
        "try: mp.market.read_bars(sys.argv[1])\n"
        "except ValueError as error: print(error, re.search(r'VmHWM:\\s+(\\d+)', open('/proc/self/status').read())[1])"
    )
    said = python(code, tmp_path / name, MPHASE_MAX_FILE_MB="10").stdout
    assert (tmp_path / name).stat().st_size < 1e6 and "limit of 10 MB" in said and int(said.split()[-1]) < 400_000
