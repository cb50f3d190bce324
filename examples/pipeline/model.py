"""Prints the cross-validated mean error of a nearest-neighbour model: model.py K FOLDS."""

import json
import sys
from pathlib import Path
from statistics import fmean

k, folds = map(int, sys.argv[1:])
rows, errors = json.loads(Path("clean.json").read_text()), []
for at, (x, y) in enumerate(rows):
    known = sorted((abs(a - x), b) for other, (a, b) in enumerate(rows) if other % folds != at % folds)
    errors.append(abs(y - fmean(b for _, b in known[:k])))
print(round(fmean(errors), 2))
