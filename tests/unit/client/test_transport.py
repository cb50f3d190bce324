import httpx
import pytest

from vulcan import Unreachable
from vulcan.client.modes import Awaited
from vulcan.client.transport import Request, Transport


async def test_a_failure_without_a_message_is_named_by_its_type():
    def time_out(_request):
        raise httpx.ReadTimeout("")

    mode = Awaited(base_url="http://127.0.0.1", transport=httpx.MockTransport(time_out))
    with pytest.raises(Unreachable, match=r"cannot reach Vulcan at http://127\.0\.0\.1: ReadTimeout$"):
        await Transport(mode, retry_s=0, make_token=None).fetch(Request("GET", "/v1/stats"))
