"""This ends `make reproduce`. Run it as `python -m countlab.report.reproduction RESULTS REPORTS`."""

import sys
from pathlib import Path

from countlab.report.index import write_index
from countlab.report.reproduction import write

results, reports = map(Path, sys.argv[1:])
write(results, reports / "reproduction")
write_index(reports)
print(reports / "reproduction" / "index.html")
