"""Prints the cross-validated mean error of a nearest-neighbour model: model.py K FOLDS."""

import json
import sys
from pathlib import Path
from statistics import fmean

if len(sys.argv) != 3:
    sys.exit("This is one step of a pipeline. Run that with: vulcan workflow run examples/pipeline/pipeline.yaml")
k = int(sys.argv[1])
folds = int(sys.argv[2])
readings = json.loads(Path("clean.json").read_text())


def predict(celsius: float, training: list[list[float]]) -> float:
    """Return the mean energy of the k readings whose temperatures are nearest."""
    by_distance = sorted((abs(known_celsius - celsius), kwh) for known_celsius, kwh in training)
    return fmean(kwh for _, kwh in by_distance[:k])


errors = []
for index, (celsius, kwh) in enumerate(readings):
    other_folds = [reading for other, reading in enumerate(readings) if other % folds != index % folds]
    errors.append(abs(kwh - predict(celsius, other_folds)))
print(round(fmean(errors), 2))
