import pytest

from vulcan.secrets.http_calls import MAX_CHARACTERS, UnusableCall, with_secrets
from vulcan.secrets.masking import Masker
from vulcan_events.program import HttpCall

TRICKY = "a/b?c=d&e#f@g %41"
ESCAPED = "a%2Fb%3Fc%3Dd%26e%23f%40g%20%2541"
# Each is a template, the secret S, and the URL that they make.
URLS = [
    ("https://h.test/?key=${S}&n=1", TRICKY, f"https://h.test/?key={ESCAPED}&n=1"),
    ("https://h.test/#${S}", TRICKY, f"https://h.test/#{ESCAPED}"),
    ("https://me:${S}@h.test/", TRICKY, f"https://me:{ESCAPED}@h.test/"),
    ("https://h.test/${S}/end", TRICKY, "https://h.test/a%2Fb%3Fc=d&e%23f@g%20%2541/end"),
    ("https://h.test/bot${S}/send", "12:AB", "https://h.test/bot12:AB/send"),
    ("https://h.test/hooks/${S}", "T1/B2/x%2Fy?z#", "https://h.test/hooks/T1/B2/x%2Fy%3Fz%23"),
    ("https://h.test${S}?n=1", "/T1/B2", "https://h.test/T1/B2?n=1"),
    ("https://h.test/f?n=1&${S}", "sv=1&sig=a%2Bb#%", "https://h.test/f?n=1&sv=1&sig=a%2Bb%23%25"),
    ("https://${S}@h.test", "me:p/w@x", "https://me:p%2Fw%40x@h.test"),
    ("https://${S}/v1", "h.test:8443", "https://h.test:8443/v1"),
    ("https://${S}:8443/v1", "[::1]", "https://[::1]:8443/v1"),
    ("https://${S}.h.test/", "eu-1", "https://eu-1.h.test/"),
    ("https://${S}", "h.test/a/b?c=d e", "https://h.test/a/b?c=d%20e"),
    ("https://h.test/../${OTHER}?${S}=1", "${S}", "https://h.test/../${OTHER}?%24%7BS%7D=1"),
]


def filled(url, secret, **headers):
    return with_secrets(HttpCall("GET", url, headers, ""), {"S": secret})


@pytest.mark.parametrize(("template", "secret", "url"), URLS)
async def test_a_secret_is_escaped_for_its_place_in_the_url_and_masked_as_it_stands_there(template, secret, url):
    assert filled(template, secret).url == url
    masker = await Masker.of([secret], in_urls=True)
    assert await masker.text(url) == template.replace("${S}", "***")


@pytest.mark.parametrize(
    ("template", "secret"),
    [
        ("https://${S}.h.test/", "other.test/"),
        ("https://${S}.h.test/", "other.test#"),
        ("https://h.test${S}", "@other.test"),
        ("https://${S}/v1", "h.test/admin?"),
        ("https://h.test/a/${S}/b", ".."),
        ("https://h.test/a/${S}", "b/%2e%2E/c"),
    ],
)
def test_a_secret_that_would_lead_elsewhere_is_refused_and_not_shown(template, secret):
    with pytest.raises(UnusableCall, match=r"http\.url") as refusal:
        filled(template, secret)
    assert secret == ".." or secret not in str(refusal.value)


def test_a_header_takes_a_secret_as_it_is():
    assert filled("http://h.test", TRICKY, A="Bearer ${S}").headers == {"A": f"Bearer {TRICKY}"}


def test_a_header_takes_no_secret_with_a_line_break():
    with pytest.raises(UnusableCall, match="the secret S holds a line break"):
        filled("http://h.test", "a\r\nB: c", A="${S}")


def test_a_secret_that_is_named_many_times_counts_each_time():
    with pytest.raises(UnusableCall, match=str(MAX_CHARACTERS)):
        filled("http://h.test/" + "${S}" * 1000, "x" * 1000)


def test_the_number_of_placeholders_is_bounded():
    with pytest.raises(UnusableCall, match="more than 1000 placeholders"):
        filled("http://h.test/" + "${S}" * 1001, "")
