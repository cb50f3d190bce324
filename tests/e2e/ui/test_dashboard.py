"""The dashboard, in Chromium."""

import re
import shutil
import uuid

import pytest
from playwright.async_api import async_playwright, expect

from tests.support import system
from tests.support.server import Server
from vulcan import Client

HOSTILE = '<img src=x onerror="window.hacked=1"><script>window.hacked=1</script>'
PAGES = ("", "workloads", "playground", "sandboxes", "services", "workflows", "api")
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
async def browser():
    system.require("browser")
    async with async_playwright() as playwright:
        # The browser's own calls home go nowhere.
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[only_loopback])


@pytest.fixture
async def page(browser):
    """A tab in which no page may raise, break its policy, run a program's text, or load from elsewhere."""
    problems = []

    def check_console(message):
        # The browser logs every refused request, and some tests mean to cause those.
        if message.type == "error" and "Failed to load" not in message.text:
            problems.append(message.text)

    def check_request(request):
        if not re.match(r"https?://127\.0\.0\.1:|data:|blob:", request.url):
            problems.append(request.url)

    async with await browser.new_context(ignore_https_errors=True) as context:
        page = await context.new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", check_console)
        page.on("request", check_request)
        page.on("dialog", lambda dialog: dialog.accept())
        yield page
        assert problems == []
        assert await page.evaluate("window.hacked") is None


@pytest.fixture
async def client(server, page):
    """A client of a new tenant, which the page has been switched to."""
    tenant = f"t{uuid.uuid4().hex}"
    await page.goto(server.url)
    await page.get_by_label("Tenant").fill(tenant)
    await page.keyboard.press("Enter")
    await expect(page.get_by_text("Nothing has run yet")).to_be_visible()
    with Client(server.url, tenant=tenant) as made:
        yield made


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


async def visit(page, client, path):
    await page.goto(f"{client.url}/ui/#/{path}")


async def sign_in(page, key):
    await page.get_by_label("API key").fill(key)
    await page.keyboard.press("Enter")


async def test_a_workload_with_an_open_stdin_has_a_box_to_type_in(page, client):
    workload = client.submit("tr a-z A-Z", "bash", stdin="open", timeout_s=100)
    await visit(page, client, f"workloads/{workload.id}")
    line = page.get_by_role("textbox", name="Input")
    await line.fill("typed")
    async with page.expect_response(re.compile("/input$")):
        await line.press("Enter")
    await button(page, "End input").press("Enter")
    await expect(page.get_by_role("log")).to_have_text("typed TYPED")
    await expect(line).to_be_hidden()


async def test_run_watch_and_kill_by_keyboard(page, client):
    await page.get_by_role("navigation").get_by_role("link", name="Playground").press("Enter")
    await page.get_by_label("Runtime").select_option("bash")
    await page.get_by_label("Code").fill("echo first; sleep 0.3; echo second >&2; sleep 60")
    await page.keyboard.press("Control+Enter")
    await expect(page.get_by_role("log")).to_have_text("first second")
    await page.locator("main a.mono").press("Enter")
    await expect(page.get_by_role("heading", name="Timeline")).to_be_visible()
    await button(page, "Kill").press("Enter")
    await expect(page.get_by_role("cell", name="kill requested")).to_be_visible()
    await expect(button(page, "Run again")).to_be_visible()
    await visit(page, client, "")
    await expect(page.get_by_role("img", name="Outcomes, at most 1")).to_be_visible()
    assert [each.status for each in client.workloads()] == ["killed"]


async def test_hostile_text_stays_text_and_images_are_shown(page, client):
    picture = '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="top.hacked=1"/>'
    code = f"print({HOSTILE!r}); open('out/<b>.svg', 'w').write({picture!r}); exit({HOSTILE!r})"
    done = client.run(code, labels={"a": HOSTILE})
    await visit(page, client, f"workloads/{done.id}")
    await expect(page.get_by_role("log")).to_have_text(f"{HOSTILE} {HOSTILE}")
    await expect(page.get_by_text(code)).to_be_visible()
    await expect(page.get_by_alt_text("<b>.svg")).to_have_js_property("naturalWidth", 9)
    async with page.expect_download() as download:
        await button(page, "<b>.svg").click()
    saved = await download.value
    assert (await saved.path()).read_text() == picture
    await visit(page, client, "workloads")
    await expect(page.get_by_role("cell", name=f"a={HOSTILE}")).to_be_visible()
    await expect(page.locator("main script, main b, main img")).to_have_count(0)


async def test_a_workloads_cases_are_shown_and_their_text_stays_text(page, client):
    cases = [("a", "a"), {"name": HOSTILE, "input": HOSTILE, "expected": "b"}]
    await visit(page, client, f"workloads/{client.judge('cat', cases, 'bash').id}")
    await expect(page.get_by_role("heading", name="Cases: 1 of 2 passed")).to_be_visible()
    await expect(page.get_by_role("row").filter(has_text="wrong answer")).to_contain_text("line 1: expected 'b', got")
    await button(page, HOSTILE).click()
    await expect(page.locator("pre").filter(has_text=re.compile("^<img"))).to_have_text(HOSTILE)


def test_the_policy_lets_no_text_become_a_script(server):
    policy = server.http.get("/ui/").headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "require-trusted-types-for" in policy
    assert "unsafe" not in policy


async def test_control_characters_are_shown_in_names_and_kept_in_output(page, client):
    name = "a\u202egnp.\x1bexe"
    done = client.run(f"print({name!a}); open('out/' + {name!a}, 'w')", labels={"a": "b\x9bc"})
    await visit(page, client, f"workloads/{done.id}")
    await expect(button(page, r"a\u202egnp.\x1bexe")).to_be_visible()
    await expect(page.get_by_text(r"a=b\x9bc")).to_be_visible()
    await expect(page.get_by_role("log")).to_have_js_property("textContent", f"{name}\n")


async def test_the_list_is_live_and_filtered(page, client):
    await visit(page, client, "workloads")
    await page.get_by_label("Status").select_option("failed")
    await expect(page.get_by_text("No workload matches.")).to_be_visible()
    client.run("true", "bash")
    failed = client.run("false", "bash")
    await expect(page.locator("tbody a")).to_have_text([failed.id])
    await page.get_by_label("Label").fill("no sign")
    await page.keyboard.press("Enter")
    await expect(page.get_by_text("label must be key=value")).to_be_visible()


async def test_an_unknown_workload_is_reported(page, client):
    await visit(page, client, "workloads/nothing")
    await expect(page.get_by_text("workload not found")).to_be_visible()


async def test_a_sandbox_is_created_used_and_destroyed(page, client):
    await visit(page, client, "sandboxes")
    await button(page, "New sandbox").click()
    await page.get_by_label("Command", exact=True).fill("echo $((6 * 7)) | tee '<i>'")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("log")).to_contain_text("42")
    await expect(button(page, "<i>")).to_be_visible()
    await button(page, "Destroy").click()
    await expect(page.get_by_text("No sandbox is running")).to_be_visible()


async def test_a_service_shows_its_output_and_can_be_deleted(page, client):
    client.services.deploy("web", f"echo '{HOSTILE}'; exec sleep 60", "bash")
    await visit(page, client, "services/web")
    await expect(page.get_by_role("log")).to_have_text(HOSTILE)
    await button(page, "Delete").click()
    await expect(page.get_by_text("Nothing is deployed")).to_be_visible()


async def test_a_workflow_shows_its_graph_and_can_be_canceled(page, client):
    jobs = [{"name": HOSTILE, "command": "true"}, {"name": "b", "command": "sleep 60", "depends_on": [HOSTILE]}]
    client.workflows.submit({"name": HOSTILE, "jobs": jobs})
    await visit(page, client, "workflows")
    await page.get_by_role("link", name=HOSTILE).click()
    await expect(page.locator(".graph .good, .graph .busy")).to_have_count(2)
    await button(page, "Cancel").click()
    await expect(page.locator(".graph [data-status=canceled]")).to_contain_text("b")


async def test_every_page_fits_a_narrow_screen_in_either_theme(page, client):
    client.run("false", "bash", labels={"long": "x" * 200})
    await page.set_viewport_size({"width": 360, "height": 700})
    names = await page.get_by_role("navigation").get_by_role("link").all_inner_texts()
    for path, name in zip(PAGES, names, strict=True):
        await visit(page, client, path)
        await expect(page.locator("h1")).to_contain_text(name)
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360, path
    await button(page, "Switch between light and dark").click()
    await page.reload()
    await expect(page.locator("body")).to_have_css("background-color", "rgb(19, 20, 22)")


async def test_signing_in_with_a_key_and_the_reference_without_one(page, directory):
    server = Server(directory, pool_mb=0)
    key = server.new_key("acme")
    with server:
        await page.goto(f"{server.url}/docs")
        await page.get_by_label("Find a route").fill("workloads/run")
        await page.locator("summary").click()
        await expect(page.locator("details pre").first).to_contain_text("runtime: string")
        await page.get_by_role("link", name="Overview").click()
        await sign_in(page, "wrong")
        await expect(page.get_by_role("status")).to_be_visible()
        await sign_in(page, key)
        await expect(button(page, "Sign out")).to_be_visible()
        await expect(page.get_by_role("heading", name="Nodes")).to_be_visible()
    await expect(page.get_by_role("alert")).to_contain_text("Cannot reach the server")
