"""How large a study may be. Larger ones are refused before they are parsed."""

MAX_TEXT_BYTES = 2**30  # of one text file, unpacked
MAX_WORKBOOK_BYTES = 2**27  # of one workbook, unpacked; it is some 30 times slower to parse
MAX_ROWS = {"people": 1_000_000, "tests": 5_000_000, "contacts": 25_000_000}
MAX_COUNT = 10**8  # of cases or tests, in one row
MAX_COLUMNS = 2_000
MAX_ROWS_ABOVE_HEADER = 100
