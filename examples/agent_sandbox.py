"""Shows what a coding agent does with a sandbox: write code, test it, mend it, and serve the result.

It needs a server: start `vulcan serve`, or set VULCAN_URL.
"""

import asyncio

import httpx

from vulcan import AsyncClient

TEST = """
import unittest
from slug import slug

class Slug(unittest.TestCase):
    def test_punctuation_goes(self):
        self.assertEqual(slug("Hello, World!"), "hello-world")
"""
# A model would write the second after reading the first one's failure.
DRAFTS = [
    "def slug(text): return text.lower().replace(' ', '-')",
    "import re\ndef slug(text): return '-'.join(re.findall(r'\\w+', text.lower()))",
]


async def main() -> None:
    async with AsyncClient() as client, client.sandbox(ttl_s=300) as box, httpx.AsyncClient() as browser:
        await box.write("test_slug.py", TEST)
        for draft in DRAFTS:
            await box.write("slug.py", draft)
            tests = await box.exec("python3 -B -m unittest", timeout_s=20)
            print("tests:", tests.stderr.splitlines()[-1])
            if tests.ok:
                break

        await box.run("from slug import slug; open('index.html', 'w').write(slug('It Works!'))")
        await box.start("python3 -m http.server 8000")
        # Wait until the web server listens.
        await box.exec("until : </dev/tcp/127.0.0.1/8000; do sleep 0.1; done", timeout_s=20)
        page = await browser.get(await box.port_url(8000))
        print("page:", page.text)


asyncio.run(main())
