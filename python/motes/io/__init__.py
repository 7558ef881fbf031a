"""Tables as people save them, read for the command line, and its CSV output.

Bytes become lines (`encoding`), records (`delimited`, `binary`) and a table (`structure`, `table`).
Its columns get their parts (`roles`) and become series (`numbers`, `times`, `series`).
"""
