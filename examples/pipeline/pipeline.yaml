# vulcan workflow run examples/pipeline/pipeline.yaml --out results
name: choose-a-model
description: Cleans readings, cross-validates nearest-neighbour models, and reports the best.

parameters:
  k: [1, 3, 5, 15]

files:
  # No job writes these two, so they are sent from this folder. The readings are made up.
  - name: readings.csv
  - name: model.py
  - name: clean.json
  - name: report.txt

user_data:
  - name: folds
    data: 4
  - name: error-{k}

resource_requirements:
  - {name: small, memory: 128m, runtime: PT20S}

failure_handlers:
  - name: once-more
    rules: [{match_all_exit_codes: true, max_retries: 1}]

jobs:
  - name: clean
    runtime: python
    input_files: [readings.csv]
    output_files: [clean.json]
    code: |
      import csv, json
      complete = [row for row in csv.DictReader(open("readings.csv")) if all(row.values())]
      rows = [(float(row["celsius"]), float(row["kwh"])) for row in complete]
      json.dump(rows, open("clean.json", "w"))
      print(len(rows), "usable rows")

  - name: validate-k{k}
    command: python3 model.py {k:q} "$(cat user_data/folds.json)" > user_data/error-{k}.json
    input_files: [clean.json, model.py]
    input_user_data: [folds]
    output_user_data: ["error-{k}"]
    resource_requirements: small
    failure_handler: once-more

  - name: report
    input_user_data: ["error-*"]
    output_files: [report.txt]
    command: |
      for file in user_data/error-*.json; do
        name=${file##*-}
        echo "$(cat "$file") mean error with k=${name%.json}"
      done | sort -n | tee report.txt
