// Splits long lists into pages. The offset of the one that is shown is in the query of the dashboard's address.

import { h } from "./dom.js";
import { link } from "./widgets.js";

const PAGE_SIZE = 25;

/** Return the query with which to ask the API for the page of a list that the address's `query` names. */
export function pageQuery(query) {
  return `limit=${PAGE_SIZE}&${query}`;
}

/** Return the links to newer and older items, or null if the `shown` ones are all that there are. */
export function pager(section, query, shown, total) {
  const offset = Number(query.get("offset")) || 0;
  const hasOtherPages = offset > 0 || shown < total;
  if (!hasOtherPages) return null;

  function linkTo(newOffset, text) {
    const newQuery = new URLSearchParams({ ...Object.fromEntries(query), offset: Math.max(0, newOffset) });
    return link(`${section}?${newQuery}`, text);
  }

  return h(
    "div.row",
    h("span.quiet.grow", shown > 0 && `${offset + 1} to ${offset + shown} of ${total.toLocaleString()}`),
    offset > 0 && linkTo(offset - PAGE_SIZE, "← Newer"),
    offset + shown < total && linkTo(offset + PAGE_SIZE, "Older →"),
  );
}
