"""Prints a line for each workload that ends. It is an analytics consumer that needs nothing but nats-py.

    python outcomes.py [NATS_URL]

Without a URL it uses VULCAN_NATS_URL, or else that of a `vulcan serve` that was started in this directory.
Its durable consumer remembers what has been acknowledged, so it goes on where it stopped.
"""

import asyncio
import json
import os
import sys
from pathlib import Path

import nats

ENDINGS = {"workload.completed", "workload.failed", "workload.killed"}


def find_url() -> str:
    if len(sys.argv) > 1:
        return sys.argv[1]
    if url := os.environ.get("VULCAN_NATS_URL"):
        return url
    data = os.environ.get("VULCAN_DATA_DIR") or os.environ.get("VULCAN_DB_PATH", "vulcan.db") + ".d"
    try:
        return Path(data, "nats-url").read_text().strip()
    except OSError:
        sys.exit(f"There is no {data}/nats-url. Start `vulcan serve` in this directory, or give a NATS URL.")


async def main(url: str) -> None:
    async with await nats.connect(url.split(",")) as client:
        jetstream = client.jetstream()
        events = await jetstream.pull_subscribe("vulcan.events.workload.>", durable="outcomes", stream="VULCAN_EVENTS")
        while True:
            try:
                messages = await events.fetch(100, timeout=1)
            except TimeoutError:
                continue
            for message in messages:
                # The header saves parsing the events that are of no interest.
                if (message.headers or {}).get("Vulcan-Event-Type") in ENDINGS:
                    event = json.loads(message.data)
                    result = event["data"]["result"]
                    print(event["tenant"], event["aggregate"], event["type"], result["duration_ms"], flush=True)
                await message.ack_sync()


if __name__ == "__main__":
    asyncio.run(main(find_url()))
