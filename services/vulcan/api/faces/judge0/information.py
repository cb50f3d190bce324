"""The routes from which a Judge0 client learns what the server offers."""

from typing import Annotated

from litestar import get
from litestar.params import PathParameter
from msgspec import Struct

from vulcan import catalog
from vulcan.api.core import runtimes
from vulcan.api.core.context import context_of
from vulcan.api.faces.judge0 import options
from vulcan.api.faces.judge0.tables import PREFIX, RUNTIMES_BY_ID, STATUSES, VERSION, Status
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan_events.log.errors import NotFound


class About(Struct):
    version: str
    maintainer: str


class Language(Struct):
    id: int
    name: str
    is_archived: bool
    source_file: str | None


async def _languages(request: HttpRequest) -> list[Language]:
    """Return the languages that are on offer, each named with the version that would really run."""
    offered = {each.runtime.name: each for each in await runtimes.on_offer(context_of(request).log)}
    languages = []
    for language_id, name in sorted(RUNTIMES_BY_ID.items()):
        if name in offered:
            title = f"{offered[name].runtime.title} ({', '.join(offered[name].versions)})"
            languages.append(Language(language_id, title, is_archived=False, source_file=catalog.entry_file(name)))
    return languages


@get(f"{PREFIX}/about", access=Access.USER, contract=Contract({200: About}))
async def judge0_about() -> About:
    """Name the release of Judge0 whose API this is."""
    return About(VERSION, maintainer="This is Vulcan, which answers as Judge0 does.")


@get(f"{PREFIX}/config_info", access=Access.USER, contract=Contract({200: options.Config}))
async def judge0_config(request: HttpRequest) -> options.Config:
    """Give the default and the largest value of each option of a submission."""
    return options.config(context_of(request).settings)


@get(f"{PREFIX}/statuses", access=Access.USER, contract=Contract({200: list[Status]}))
async def judge0_statuses() -> list[Status]:
    """List Judge0's statuses."""
    return STATUSES


@get(f"{PREFIX}/languages", access=Access.USER, contract=Contract({200: list[Language]}))
async def judge0_languages(request: HttpRequest) -> list[Language]:
    """List the runtimes that are on offer, under Judge0's ids."""
    return await _languages(request)


@get(f"{PREFIX}/languages/{{language_id:int}}", access=Access.USER, contract=Contract({200: Language}))
async def judge0_language(request: HttpRequest, language_id: Annotated[int, PathParameter()]) -> Language:
    """Describe one language."""
    for language in await _languages(request):
        if language.id == language_id:
            return language
    raise NotFound("language not found")


ROUTES = [judge0_about, judge0_config, judge0_statuses, judge0_languages, judge0_language]
