"""Tables as people save them, read for the command line, and its CSV output.

Bytes become lines (`encoding`), records (`delimited`, `binary`, `gpx`) and a table (`structure`,
`table`). By what they hold (`contents`, `time_parts`), its columns get their parts (`roles`) and
become series (`numbers`, `times`, `series`).
"""
