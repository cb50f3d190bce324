"""Prints a line for each workload that ends. It is an analytics consumer that needs nothing but nats-py.

    python outcomes.py NATS_URL

Its durable consumer remembers what has been acknowledged, so it goes on where it stopped.
"""

import asyncio
import json
import sys

import nats

ENDINGS = {"workload.completed", "workload.failed", "workload.killed"}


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
    asyncio.run(main(sys.argv[1]))
