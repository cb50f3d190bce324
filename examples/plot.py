"""Sends a table and an analysis, and saves the plot that comes back as sales.svg.

The analysis needs only Python's library. For matplotlib, run `vulcan env add plots --pip matplotlib` and pass
environment="plots".

It needs a server: start `vulcan serve`, or set VULCAN_URL.
"""

from pathlib import Path

from vulcan import Client

SALES = """\
month,region,units
Jan,north,20
Jan,south,35
Feb,north,33
Feb,south,48
Mar,north,58
Mar,south,73
Apr,north,65
Apr,south,80
May,north,54
May,south,69
Jun,north,55
Jun,south,70
"""
ANALYSIS = """
import collections, csv

totals = collections.Counter()
for row in csv.DictReader(open("sales.csv")):
    totals[row["month"]] += int(row["units"])
print("best month:", *totals.most_common(1)[0])

with open("out/sales.svg", "w") as plot:
    plot.write('<svg xmlns="http://www.w3.org/2000/svg" width="440" height="200"')
    plot.write(' font-family="sans-serif" font-size="12" text-anchor="middle">')
    for index, (month, units) in enumerate(totals.items()):
        x = 20 + 68 * index
        height = 145 * units / max(totals.values())
        plot.write(f'<rect x="{x}" y="{172 - height}" width="56" height="{height}" fill="#c2410c"/>')
        plot.write(f'<text x="{x + 28}" y="{166 - height}">{units}</text><text x="{x + 28}" y="189">{month}</text>')
    plot.write("</svg>")
"""

with Client() as client:
    run = client.run(ANALYSIS, files={"sales.csv": SALES})
    print(run.stdout + run.stderr, end="")
    Path("sales.svg").write_bytes(client.artifact(run.id, "sales.svg"))
